"""Option validation. Each check returns its value, or raises an error that names the option."""

import math
from collections.abc import Callable
from numbers import Integral, Real
from typing import Any, TypeVar

T = TypeVar("T")


def _real(name: str, value: Any, holds: Callable[[float], bool], wanted: str) -> float:
    number = isinstance(value, Real) and not isinstance(value, bool)
    if not (number and math.isfinite(value) and holds(value)):
        raise ValueError(f"{name} must be {wanted}; got {value!r}.")
    return float(value)


def positive(name: str, value: Any) -> float:
    return _real(name, value, lambda v: v > 0, "a finite number above 0")


def non_negative(name: str, value: Any) -> float:
    return _real(name, value, lambda v: v >= 0, "a finite number, 0 or more")


def above_one(name: str, value: Any) -> float:
    return _real(name, value, lambda v: v > 1, "a finite number above 1")


def fraction(name: str, value: Any) -> float:
    return _real(name, value, lambda v: 0 <= v < 1, "at least 0 and below 1")


def natural(name: str, value: Any, least: int = 0) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer, {least} or more; got {value!r}.")
    return int(value)


def count(name: str, value: Any) -> int:
    return natural(name, value, 1)


def choice(name: str, value: T, *allowed: object) -> T:
    if value not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}; got {value!r}.")
    return value


def flag(name: str, value: Any) -> bool:
    return bool(choice(name, value, True, False))


def optional(check: Callable[[str, Any], T], name: str, value: Any) -> T | None:
    return None if value is None else check(name, value)
