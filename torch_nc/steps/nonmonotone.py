"""The slack of the non-monotone search of di Serafino et al., which absorbs noise in the loss."""


def slack(initial: float | None, decay: float, steps: int, expected_change: float) -> float:
    """zeta_k. With no `initial` value it follows the change expected, and so the loss's scale."""
    return (0.1 * abs(expected_change) if initial is None else initial) * decay**steps
