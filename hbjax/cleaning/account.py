"""The notes of a clean-up."""

from collections.abc import Iterator

import numpy as np

from hbjax.cleaning.learning import Photophysics
from hbjax.cleaning.options import Settings
from hbjax.cleaning.result import REASONS, Reason
from hbjax.cleaning.verdicts import KEPT
from hbjax.numerics.interval import Interval
from hbjax.support.text import count, some


def removed(reasons: np.ndarray, found: Photophysics, settings: Settings) -> str:
    """How many frames went for each reason."""
    sizes, words = np.bincount(reasons.ravel(), minlength=len(Reason)), list(REASONS)
    if found.alex is None:
        words[Reason.NO_ACCEPTOR] += (
            f" (FRET stays under {settings.min_fret}; if that is a state, set min_fret)"
        )
    return "; ".join(f"{sizes[why]:,} {words[why]}" for why in list(Reason)[1:-1] if sizes[why])


def _estimate(name: str, found: Interval | None, is_applied: bool, needs: str) -> str:
    if found is None:
        return f"The data cannot give {name}, which needs {needs}."
    how = "and was applied" if is_applied else f'and {name.replace(" ", "_")}="auto" would apply it'
    return f"The estimate of {name} is {found.value:.3f} ({found.lower:.3f} to {found.upper:.3f}), {how}."


def notes(
    found: Photophysics,
    settings: Settings,
    applied: tuple[float, float],
    reasons: np.ndarray,
    verdicts: dict[str, str],
) -> Iterator[str]:
    if found.background is None:
        said = "no background subtracted, since too few traces end in the dark"
    elif settings.background is None:
        said = "background from the dark frames (typically {:.4g} and {:.4g})".format(*found.background)
    else:
        said = "background {:g} and {:g}".format(*settings.background)
    yield f"Clean-up: {said}, leakage {applied[0]:.3g}, gamma {applied[1]:.3g}."
    rest, recorded = removed(reasons, found, settings), int(np.sum(reasons != Reason.NOT_RECORDED))
    yield f"Clean-up kept {np.sum(reasons == Reason.KEPT):,} of {count(recorded, 'frame')}" + (
        f". The rest: {rest}." if rest else "."
    )
    if num_dropped := sum(verdict != KEPT for verdict in verdicts.values()):
        kinds = sorted(set(verdicts.values()) - {KEPT})
        lists = (
            f"{kind}: {some([name for name in verdicts if verdicts[name] == kind], 5)}" for kind in kinds
        )
        dropped = count(num_dropped, "trace")
        yield f"Clean-up dropped {dropped} ({'; '.join(lists)}). hb.screen lists every molecule."
    outliving = "three molecules whose donor outlives its acceptor"
    yield _estimate("leakage", found.leakage, settings.leakage is None, outliving)
    yield _estimate("gamma", found.gamma, settings.gamma is None, f"{outliving} and clearly brightens")
    if found.alex is not None:
        needs = "three molecules whose acceptor outlives its donor"
        yield _estimate(
            "direct excitation", found.direct_excitation, settings.direct_excitation is None, needs
        )
    if found.binding:
        yield (
            f"This was taken as a binding assay, so each visit that follows over {settings.max_blink} dark "
            "frames is a trace. If it is not one, set binding to False."
        )
