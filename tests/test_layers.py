import ast
import sys
from pathlib import Path

import pytest

import torch_nc

ROOT = Path(torch_nc.__file__).parent
LAYERS = [
    *("checks", "records", "solvers", "objective", "sampling", "steps", "optimizers"),
    *("certification", "minimization", "__init__"),
]


@pytest.mark.parametrize("path", sorted(ROOT.rglob("*.py")), ids=lambda p: str(p.relative_to(ROOT)))
def test_imports_point_down_and_need_only_torch_and_tqdm(path):
    level = LAYERS.index(path.relative_to(ROOT).parts[0].removesuffix(".py"))
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for package, *rest in ((prefix + alias.name).split(".") for alias in node.names):
                if package == "torch_nc":
                    assert LAYERS.index(rest[0]) <= level
                else:
                    # torch itself requires typing_extensions.
                    assert package in {
                        *sys.stdlib_module_names,
                        "torch",
                        "tqdm",
                        "typing_extensions",
                    }
