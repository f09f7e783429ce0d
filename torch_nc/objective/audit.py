"""Looks through a loss's graph for what would make derivatives silently wrong."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor
from torch.autograd.function import BackwardCFunction

_ERROR_NODE = "torch::autograd::Error"


def audit(loss: Tensor, params: Sequence[Tensor], first_node: int) -> list[Any]:
    """Refuse a graph that cannot be used; return its nodes of custom autograd Functions.

    Autograd numbers its nodes as it makes them; the closure began at `first_node`.
    """
    ours = set(map(id, params))
    pending: list[Any] = [loss.grad_fn] if loss.grad_fn is not None else []
    seen, custom = set(pending), []
    while pending:
        node = pending.pop()
        if isinstance(node, BackwardCFunction):
            if type(node).__name__ == "CheckpointFunctionBackward":
                raise RuntimeError(
                    "Reentrant checkpointing hides the graph; pass use_reentrant=False."
                )
            custom.append(node)
        elif node.name() == _ERROR_NODE:
            raise RuntimeError(
                "The loss holds a derivative of a once-differentiable Function, so its own "
                "gradient cannot be formed. Give that Function a differentiable backward."
            )
        stale = node._sequence_nr() < first_node
        for child, _ in node.next_functions:
            if stale and id(getattr(child, "variable", None)) in ours:
                raise RuntimeError(
                    "The loss, or part of it, was computed outside the closure, so it cannot "
                    "follow the weights to trial points. Move the forward pass into the closure."
                )
            if child is not None and child not in seen:
                seen.add(child)
                pending.append(child)
    return custom


def report_opaque(node: Any, found: list[str]) -> None:
    """Add the node's name to `found` if its backward turns out to leave no graph.

    Autograd would skip such a node in a product without a word, as if it had no curvature.
    """
    name = node.name()

    def inspect(results: Sequence[Tensor | None], incoming: Sequence[Tensor | None]) -> None:
        if not any(g is not None and g.requires_grad for g in incoming):
            return
        for g in results:
            if g is None:
                continue
            if not g.requires_grad or (g.grad_fn is not None and g.grad_fn.name() == _ERROR_NODE):
                found.append(name)

    node.register_hook(inspect)
