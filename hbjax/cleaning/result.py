"""What the clean-up found, as data and as notes."""

from __future__ import annotations

import dataclasses
import enum
from collections.abc import Iterator
from typing import final

import numpy as np
from jaxtyping import Float, Int

from hbjax.cleaning import corrections
from hbjax.cleaning.learning import Photophysics
from hbjax.cleaning.options import Settings
from hbjax.cleaning.verdicts import KEPT
from hbjax.ensemble import Traces
from hbjax.numerics.interval import Interval
from hbjax.support.notes import Note
from hbjax.support.text import as_text, count, some


class Reason(enum.IntEnum):
    """What became of a frame."""

    KEPT = 0
    FLASH = 1
    DARK = 2
    BLINK = 3
    NO_ACCEPTOR = 4
    LEFT_OUT = 5
    NOT_RECORDED = 6


REASONS = (
    "kept",
    "lit by a flash of the illumination",
    "dark or bleached",
    "in blinks, which are now missing",
    "with a dark acceptor",
    "in molecules or stretches that were left out",
    "not recorded",
)


@final
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Screening:
    """The clean traces, with a verdict on each molecule and the correction factors, from `hb.screen`.

    `print` lists the verdicts, and `hb.report` shows each molecule with what was cut and why. Each correction
    factor is an `Interval` at 95%, whether or not it was applied, or None if the data cannot give it.

    Attributes:
        traces: the clean traces, which are what `hb.clean` returns.
        molecules: all molecules as `Traces`, corrected but neither cut nor dropped. If the lasers alternated,
            a frame is one cycle of both.
        verdicts: for each molecule by name, `"kept"`, `"several bleaching steps"`, `"no acceptor"`,
            `"too short"` or `"too noisy"`.
        quality: each molecule's signal-to-noise ratio, its mean total intensity while lit over its noise,
            `[molecules]`.
        leakage: the estimated fraction of the donor's signal that appears in the acceptor's channel. It needs
            three molecules whose donor outlives the acceptor.
        gamma: the estimated brightness of the acceptor relative to the donor, from the steps at which
            acceptors bleach. It needs three such molecules too.
        direct_excitation: the estimated fraction of the acceptor's own signal that the donor's laser excites.
            It needs alternating lasers, and three molecules whose acceptor outlives the donor.
    """

    traces: Traces
    molecules: Traces
    verdicts: dict[str, str]
    quality: Float[np.ndarray, " molecules"]
    leakage: Interval | None
    gamma: Interval | None
    direct_excitation: Interval | None
    _reasons: Int[np.ndarray, "molecules frames"]
    _source: Traces
    _pieces: list[tuple[int, slice]]

    def __repr__(self) -> str:
        width = max(map(len, self.verdicts))
        return as_text(
            [f"{name:{width}}  {verdict}" for name, verdict in self.verdicts.items()], self.traces.notes
        )


def removed(reasons: np.ndarray, dyes: Photophysics) -> str:
    """How many frames went for each reason."""
    sizes = np.bincount(reasons.ravel(), minlength=len(Reason))
    words = list(REASONS)
    if dyes.alex is None:
        words[Reason.NO_ACCEPTOR] += (
            f" (FRET stays under {dyes.min_fret:.2g}; if that is a state, set min_fret)"
        )
    return "; ".join(f"{sizes[why]:,} {words[why]}" for why in list(Reason)[1:-1] if sizes[why])


def _estimate(name: str, interval: Interval | None, given: float | None, neutral: float, needs: str) -> str:
    if interval is None:
        return f"The data cannot give {name}, which needs {needs}."
    estimate = (
        f"The estimate of {name} is {interval.value:.3f} ({interval.lower:.3f} to {interval.upper:.3f})"
    )
    if given is not None:
        return f"{estimate}, but {given:g} was given."
    is_applied = corrections.applied(None, interval, neutral) != neutral
    return f"{estimate}, and was applied." if is_applied else f"{estimate}, so no correction is called for."


def cleaning_notes(
    dyes: Photophysics,
    settings: Settings,
    applied: tuple[float, float],
    reasons: np.ndarray,
    verdicts: dict[str, str],
) -> Iterator[str]:
    if dyes.background is None:
        said = "no background subtracted, since too few traces end in the dark"
    elif settings.background is None and not dyes.background.any():
        said = "no background subtracted, since the dark frames lie at zero already"
    elif settings.background is None:
        said = "background from the dark frames (typically {:.4g} and {:.4g})".format(*dyes.background)
    else:
        said = "background {:g} and {:g}".format(*settings.background)
    yield Note("corrections", f"Clean-up: {said}, leakage {applied[0]:.3g}, gamma {applied[1]:.3g}.")
    rest = removed(reasons, dyes)
    recorded = int(np.sum(reasons != Reason.NOT_RECORDED))
    yield f"Clean-up kept {np.sum(reasons == Reason.KEPT):,} of {count(recorded, 'frame')}" + (
        f". The rest: {rest}." if rest else "."
    )
    if num_dropped := sum(verdict != KEPT for verdict in verdicts.values()):
        kinds = sorted(set(verdicts.values()) - {KEPT})
        lists = (
            f"{kind}: {some([name for name in verdicts if verdicts[name] == kind], 5)}" for kind in kinds
        )
        dropped = count(num_dropped, "trace")
        yield Note(
            "data", f"Clean-up dropped {dropped} ({'; '.join(lists)}).", "`hb.screen` lists every molecule."
        )
    outliving = "three molecules whose donor outlives its acceptor"
    yield _estimate("leakage", dyes.leakage, settings.leakage, 0.0, outliving)
    yield _estimate("gamma", dyes.gamma, settings.gamma, 1.0, f"{outliving} and clearly brightens")
    if dyes.alex is not None:
        needs = "three molecules whose acceptor outlives its donor"
        yield _estimate("direct excitation", dyes.direct_excitation, settings.direct_excitation, 0.0, needs)
    if dyes.binding:
        yield Note(
            "data",
            f"This was taken as a binding assay, so each visit that follows over {settings.max_blink} dark "
            "frames is a trace.",
            "If it is not one, set `binding=False`.",
        )
