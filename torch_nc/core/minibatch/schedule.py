"""At which steps the parts of the mini-batch update are due that not every step has.

Loops have periods: unshuffled batches, tasks that take turns, a penalty at every fourth step. At
fixed intervals, the factors and the gains would learn from the same turn for ever. So intervals
are counted in ticks, which fall behind the steps at an irrational pace, and meet all turns alike.
"""

import math
from bisect import bisect_left
from functools import lru_cache

from torch_nc.steps import contraction

PACE = 4 * (math.sqrt(5) - 2)  # ticks in a step, after the early ones
INTERVAL, DOUBLINGS = 4, (256, 512)  # between reviews; it doubles after each of those ticks
ROOT_INTERVAL = 256  # at most: earlier, the roots are renewed twice for each doubling of the ticks
EARLY_STEPS = 32  # until then the factors and the agreement change too fast to be averaged for long
# Of all but the pursuit. Earlier, rows would grow before they have found their directions.
FIRST_SLOW_TICK = 80
LEAST_SLOW_INTERVAL = 8  # from then on
FIRST_CONSTRAINED_TICK = 128  # earlier, long steps hit constraints that will not bind in the end


@lru_cache(maxsize=64)  # each step asks many times
def _ticks(step: int) -> int:
    return min(step, EARLY_STEPS + math.floor((step - EARLY_STEPS) * PACE))


def _ends(step: int, ticks: int) -> bool:
    """Whether `step` completes an interval of so many `ticks`."""
    return _ticks(step) // ticks > _ticks(step - 1) // ticks


def interval(step: int) -> int:
    return INTERVAL << bisect_left(DOUBLINGS, _ticks(step))


def reviews(step: int) -> bool:
    return step == 1 or _ends(step, interval(step))


def turns(step: int) -> int:
    """One in so many reviews learns, which is a third of its cost or more."""
    return 1 if step <= EARLY_STEPS else 2


def learns(step: int) -> bool:
    return step == 1 or _ends(step, turns(step) * interval(step))


def learns_thin(step: int) -> bool:
    """Every second gradient teaches a thin matrix nearly as much as all would."""
    return not _ends(step, 2)


def renews_roots(step: int) -> bool:
    """Of a step that learns."""
    return step == 1 or _ends(step, min(ROOT_INTERVAL, 1 << max(_ticks(step).bit_length() - 2, 0)))


def may_be_constrained(step: int) -> bool:
    return _ticks(step) >= FIRST_CONSTRAINED_TICK


def judges_constraints(step: int) -> bool:
    return renews_roots(step) and may_be_constrained(step) and learns(step)


def observes_excess(step: int) -> bool:
    return _ticks(step) <= contraction.LAST_STEP and learns(step)


def contracted_steps(step: int) -> int:
    """How many steps' contraction is made at `step`, so that the very next gradient judges it.

    If a matrix already fits, later steps overshoot on their way back. That would pass for more
    excess, and the matrix would shrink without end.
    """
    return turns(step + 1) * interval(step + 1) if observes_excess(step + 1) else 0


def only_pursues(step: int) -> bool:
    return _ticks(step) < FIRST_SLOW_TICK


def slow_steps(step: int) -> int:
    """How many steps' slow moves are made at `step`."""
    steps = interval(step) if only_pursues(step) else max(interval(step), LEAST_SLOW_INTERVAL)
    return steps if _ends(step, steps) else 0
