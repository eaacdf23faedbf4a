"""The options of the clean-up, checked."""

import math
import numbers
from typing import Any, Literal, NamedTuple

import numpy as np

from hbjax.support.checks import check_whole_number

Background = Literal["auto"] | float | tuple[float, float]
Factor = Literal["auto"] | float


class _Default(int):
    """A number that the user did not give."""


MAX_BLINK, MIN_FRAMES = _Default(20), 5
"""The defaults of the options with these names."""


def _number(name: str, value: Any, low: float, high: float = math.inf) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not low <= float(value) < high:
        allowed = f"from {low:.2g} to under {high:g}" if high < math.inf else "above 0"
        raise ValueError(f"{name} must be a number {allowed}; got {value!r}.")
    return float(value)


def _is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"


def _background(background: Any) -> np.ndarray:
    levels = np.asarray(background)
    if levels.shape not in ((), (2,)) or levels.dtype.kind not in "iuf" or not np.isfinite(levels).all():
        raise ValueError(f'background must be "auto", a number, or (donor, acceptor); got {background!r}.')
    return np.broadcast_to(levels.astype(float), 2)


class Settings(NamedTuple):
    """The arguments of `hb.screen`, with None for "auto".

    `min_fret` is 0 if every frame is kept, and `ends_at_blink` says that `max_blink` was given.
    """

    background: np.ndarray | None
    leakage: float | None
    gamma: float | None
    direct_excitation: float | None
    min_fret: float | None
    max_blink: int
    ends_at_blink: bool
    min_frames: int
    binding: bool | None

    @classmethod
    def checked(
        cls,
        background: Any,
        leakage: Any,
        gamma: Any,
        direct: Any,
        min_fret: Any,
        max_blink: Any,
        min_frames: Any,
        binding: Any,
    ) -> "Settings":
        if binding not in (None, True, False):
            raise ValueError(f"binding must be True, False, or None to let the data decide; got {binding!r}.")
        return cls(
            None if _is_auto(background) else _background(background),
            None if _is_auto(leakage) else _number("leakage", leakage, 0, 1),
            None if _is_auto(gamma) else _number("gamma", gamma, math.ulp(0)),
            None if _is_auto(direct) else _number("direct_excitation", direct, 0, 1),
            None
            if _is_auto(min_fret)
            else 0.0
            if min_fret is None
            else _number("min_fret", min_fret, 1e-9, 1),
            check_whole_number("max_blink", max_blink, 0),
            not isinstance(max_blink, _Default),
            check_whole_number("min_frames", min_frames, 1),
            binding,
        )
