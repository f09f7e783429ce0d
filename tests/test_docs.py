import re
from inspect import signature
from pathlib import Path

import pytest

import torch_nc

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_blocks_run_and_links_resolve(page, tmp_path, monkeypatch):
    """The blocks of a page run in order, in one namespace."""
    monkeypatch.chdir(tmp_path)
    text, namespace = page.read_text(), {}
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(compile(block, page.name, "exec"), namespace)
    for target in re.findall(r"\]\(([^)#]+)", text):
        assert (page.parent / target).exists()


@pytest.mark.parametrize("name", torch_nc.__all__)
def test_the_reference_covers_the_public_api(name):
    text, item = (ROOT / "docs" / "api.md").read_text(), getattr(torch_nc, name)
    names = item.__members__ if hasattr(item, "__members__") else signature(item).parameters
    assert [w for w in {name, *names} - {"common"} if not re.search(rf"\b{w}\b", text)] == []
