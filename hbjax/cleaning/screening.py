"""`hb.screen` and `hb.clean`."""

from __future__ import annotations

import jax
import numpy as np
from jaxtyping import Bool

from hbjax.cleaning import averages, corrections, lasers, verdicts
from hbjax.cleaning.averages import BLOCK
from hbjax.cleaning.learning import Photophysics, Recorded, learn
from hbjax.cleaning.options import MAX_BLINK, MIN_FRAMES, Background, Factor, Settings
from hbjax.cleaning.result import Reason, Screening, cleaning_notes, removed
from hbjax.ensemble import Traces
from hbjax.ensemble.pieces import ACCEPTED, CHOICE, LASERS, cut, names_of
from hbjax.model.data_checks import as_traces
from hbjax.numerics.ragged import Ragged
from hbjax.support.checks import is_data_frame
from hbjax.support.files.conventions import FRET_RANGE
from hbjax.support.files.limits import check_frames
from hbjax.support.notes import Note, of_kind, without_kind
from hbjax.support.ratios import FRET, Ratios

RAW_SHARE, RAW_SAMPLE = 1 / 3, 32
"""Traces look raw if more than this share go dark, among so many of them."""

RAW_FALL, RAW_NOISES = 0.4, 5.0
"""One goes dark if its light ends lower than its brightest by this share, and by this many noises."""

RAW_FRAMES = 1000
"""Lasers that alternate show within this many frames."""


def _recorded(traces: Traces) -> tuple[Recorded, Bool[np.ndarray, "traces frames"], int]:
    """The intensities, the frames of flashes, and the number of lasers that had to be separated."""
    lengths = np.asarray(traces.lengths)
    alex = None if traces.alex is None else np.asarray(traces.alex, np.float32)
    inside = np.arange(traces.mask.shape[1]) < lengths[:, None]
    raw = np.where(inside, np.array(jax.device_get([traces.donor, traces.acceptor])), np.nan)
    if (phases := lasers.donor_phases(raw[0]) if alex is None else None) is not None:
        (raw, alex) = lasers.separated(raw, phases)
        lengths = (lengths + 1) // 2
    recorded = ~np.isnan(raw).any(0)
    flashes = recorded & lasers.flashes(raw)
    return Recorded(raw, alex, recorded & ~flashes, lengths), flashes, 1 if phases is None else 2


def _goes_dark(total: np.ndarray) -> bool:
    """Whether the light of both dyes falls clearly, and stays low to the end."""
    total = total[np.isfinite(total)]
    if len(total) < 8 * BLOCK:
        return False
    blocks = total[: len(total) // BLOCK * BLOCK].reshape(-1, BLOCK).mean(1)
    final = blocks[-max(len(blocks) // 20, 3) :]
    top = np.max(blocks[: -len(final)])
    noise = np.median(np.abs(np.diff(total[-BLOCK * len(final) :])))
    return bool(top - np.median(final) > max(RAW_FALL * abs(top), RAW_NOISES * noise))


def looks_raw(traces: Traces) -> bool:
    """Whether these are FRET traces that plainly need the clean-up."""
    if not traces._has_channels or len(traces._shape) > 2 or of_kind(traces.notes, "corrections"):
        return False
    sample = np.unique(np.linspace(0, len(traces) - 1, RAW_SAMPLE).astype(int))
    donor, acceptor = (traces._unpadded(name).take(sample) for name in ("donor", "acceptor"))
    if (
        np.mean([_goes_dark(np.add(*pair, dtype=float)) for pair in zip(donor, acceptor, strict=True)])
        > RAW_SHARE
    ):
        return True
    beginnings = Ragged.of_rows([row[:RAW_FRAMES] for row in donor])
    return beginnings.longest > 2 and lasers.donor_phases(beginnings.padded(np.nan)) is not None


def _spans(usable: Bool[np.ndarray, " frames"], settings: Settings, binding: bool) -> list[slice]:
    """A molecule's one stretch from its first usable frame to its last, or each visit of a binding assay."""
    frames = np.flatnonzero(usable)
    parts = binding or settings.ends_at_blink
    groups = (
        np.split(frames, np.flatnonzero(np.diff(frames) > settings.max_blink + 1) + 1) if parts else [frames]
    )
    spans = [slice(group[0], group[-1] + 1) for group in groups if len(group) >= settings.min_frames]
    return spans if binding else spans[:1]


def _verdicts(
    traces: Traces, dyes: Photophysics, spans: list[list[slice]], min_frames: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each molecule's verdict and quality. The user's acceptance overrules a doubt."""
    lit = dyes.paths.lit
    usable = dyes.paths.fret.sum(1)
    quality = averages.mean(dyes.total, lit) / dyes.noise
    usable = np.where([bool(its_spans) for its_spans in spans], usable, np.minimum(usable, min_frames - 1))
    judged = verdicts.judge(quality, lit.sum(1), usable, dyes.doubles, min_frames)
    accepted = np.array(traces.metadata.get(CHOICE, [None] * len(traces)), object) == ACCEPTED
    return np.where(accepted & (usable >= min_frames), verdicts.KEPT, judged), np.nan_to_num(quality)


def _reasons(dyes: Photophysics, flashes: np.ndarray, pieces: list[tuple[int, slice]]) -> np.ndarray:
    paths = dyes.paths
    kept = np.zeros(flashes.shape, bool)
    for n, span in pieces:
        kept[n, span] = True
    cases = {
        Reason.FLASH: flashes,
        Reason.NOT_RECORDED: paths.states < 0,
        Reason.KEPT: kept & paths.fret,
        Reason.BLINK: kept,
        Reason.LEFT_OUT: paths.fret,
        Reason.NO_ACCEPTOR: paths.donor_only,
    }
    return np.select(list(cases.values()), list(map(np.uint8, cases)), np.uint8(Reason.DARK))


def screen(
    traces: Traces,
    *,
    background: Background = "auto",
    leakage: Factor = "auto",
    gamma: Factor = "auto",
    min_fret: Factor | None = "auto",
    max_blink: int = MAX_BLINK,
    min_frames: int = MIN_FRAMES,
    fret_range: tuple[float, float] = FRET_RANGE,
    direct_excitation: Factor = "auto",
    binding: bool | None = None,
) -> Screening:
    """Clean raw FRET traces as `hb.clean` does, and also report on each molecule and on the corrections.

    Args:
        traces: raw `Traces` with donor and acceptor intensities, as in `hb.clean`.
        background: the intensity to subtract, as in `hb.clean`.
        leakage: the donor's leakage into the acceptor's channel, as in `hb.clean`.
        gamma: the acceptor's relative brightness, as in `hb.clean`.
        min_fret: the FRET below which the acceptor counts as dark, as in `hb.clean`.
        max_blink: the longest dark stretch within a trace, in frames, as in `hb.clean`.
        min_frames: the fewest usable frames of a trace that is kept, as in `hb.clean`.
        fret_range: the lowest and the highest FRET to keep, as in `hb.clean`.
        direct_excitation: the acceptor's excitation by the donor's laser, as in `hb.clean`.
        binding: whether a spot may light up many times, as in `hb.clean`.

    Returns:
        A `Screening`, with the clean `traces`, a verdict for each molecule, and the estimates of the
        correction factors with their intervals.

    Example:
        >>> import hbjax as hb
        >>> raw = hb.read(hb.examples.write_experiment("experiment"))
        >>> screening = hb.screen(raw)
        >>> print(f"{screening.leakage.value:.2f}")
        0.07
        >>> screening.verdicts["molecule-01.csv"]
        'kept'
    """
    traces = as_traces(traces, None) if is_data_frame(traces) else traces
    if not isinstance(traces, Traces) or not traces._has_channels:
        raise ValueError(
            "The clean-up needs donor and acceptor intensities, and these traces have none. Skip it."
        )
    settings = Settings.checked(
        background, leakage, gamma, direct_excitation, min_fret, max_blink, min_frames, binding
    )
    # The clean-up compares the traces frame by frame, so it pads them.
    check_frames("The clean-up", *traces._shape[:2])
    ratios = Ratios(fret_range)
    (data, flashes, num_lasers) = _recorded(traces)
    if (dyes := learn(data, settings)) is None:
        raise ValueError(
            "The clean-up left no trace, since none shows any light. Set background, or skip it."
        )

    spans = [_spans(row, settings, dyes.binding) for row in dyes.paths.fret]
    judged, quality = _verdicts(traces, dyes, spans, settings.min_frames)
    pieces = [
        (n, span) for n, its_spans in enumerate(spans) for span in its_spans if judged[n] == verdicts.KEPT
    ]
    reasons = _reasons(dyes, flashes, pieces)
    if not pieces:
        losses = removed(reasons, dyes)
        raise ValueError(
            f"The clean-up left no trace. The frames: {losses}. Set background or min_fret, or skip it."
        )

    applied = (
        corrections.applied(settings.leakage, dyes.leakage, 0.0),
        corrections.applied(settings.gamma, dyes.gamma, 1.0),
    )
    donor = applied[1] * dyes.signals[0]
    acceptor = dyes.signals[1] - applied[0] * dyes.signals[0]
    names = names_of(traces)
    by_name = dict(zip(names, judged, strict=True))
    earlier = without_kind(traces.notes, "no light", "out of range", "looks raw")
    if num_lasers > 1:
        earlier.append(
            Note("data", "The lasers alternate, and were separated. A frame is now one cycle of both.")
        )
    molecules = Traces(
        Ratios(fret_range).of(donor, acceptor),
        lengths=data.lengths,
        dt=traces.dt and num_lasers * traces._own_dt,
        names=names,
        label=FRET,
        donor=donor,
        acceptor=acceptor,
        alex=dyes.alex,
        metadata=traces.metadata | ({LASERS: [num_lasers] * len(traces)} if num_lasers > 1 else {}),
    )
    signal = ratios.of(np.where(reasons == Reason.KEPT, donor, np.nan), acceptor)
    notes = [*earlier, *cleaning_notes(dyes, settings, applied, reasons, by_name), *ratios.notes]
    cleaned = cut(molecules, pieces, notes, signal)
    estimates = dyes.leakage, dyes.gamma, dyes.direct_excitation
    return Screening(cleaned, molecules, by_name, quality, *estimates, reasons, traces, pieces)


def clean(
    traces: Traces,
    *,
    background: Background = "auto",
    leakage: Factor = "auto",
    gamma: Factor = "auto",
    min_fret: Factor | None = "auto",
    max_blink: int = MAX_BLINK,
    min_frames: int = MIN_FRAMES,
    fret_range: tuple[float, float] = FRET_RANGE,
    direct_excitation: Factor = "auto",
    binding: bool | None = None,
) -> Traces:
    """Correct raw FRET traces, cut each where a dye bleaches, and mark its blinks as missing frames.

    Molecules are dropped if they bleach in several steps, have no acceptor, or are too short or too noisy.
    Lasers that alternate from frame to frame are separated. `hb.screen` does the same, and also returns each
    molecule's verdict and the estimates of the correction factors. Below, D and A are the intensities of the
    donor and the acceptor.

    Args:
        traces: raw `Traces` with donor and acceptor intensities, as `hb.read` and `hb.fret_traces` give them.
        background: the intensity to subtract. `"auto"` takes each trace's own from its dark frames, or none
            if those lie at zero already. Or give one number, or a pair `(donor, acceptor)`.
        leakage: the fraction of the donor's signal that appears in the acceptor's channel, so that A becomes
            `A - leakage * D`. `"auto"` applies the estimate, if its interval leaves out 0.
        gamma: the acceptor's brightness relative to the donor's, so that FRET is `A / (A + gamma * D)`.
            `"auto"` applies the estimate, if its interval leaves out 1.
        min_fret: while FRET stays below this, the acceptor counts as dark. `"auto"` is 0.1, or less if the
            molecules return from a level that lies above that of a bleached acceptor. None keeps all such
            frames. Under alternating lasers the acceptor's own channel decides instead.
        max_blink: a number of frames. In a binding assay, a longer dark stretch separates two visits.
            Otherwise it applies only if you pass it, and such a stretch then ends the trace. If you do not, a
            molecule that clearly returns goes on.
        min_frames: a trace with fewer usable frames is dropped.
        fret_range: the lowest and the highest FRET to keep. A frame outside them is treated as missing.
        direct_excitation: under alternating lasers, the fraction of the acceptor's own signal that the
            donor's laser also excites, which is subtracted from A. `"auto"` applies the estimate, if its
            interval leaves out 0. With one laser, a number is an error.
        binding: whether this is a binding assay, in which each time that a spot lights up is a trace of its
            own. None takes it to be so if most spots start dark.

    Returns:
        The clean `Traces`. Their `notes` count all that was dropped or masked. Their `donor` and `acceptor`
        are corrected, so the donor includes gamma. A trace that starts late is named for its first frame,
        such as `"movie:7@312"`.

    Example:
        >>> import hbjax as hb
        >>> raw = hb.read(hb.examples.write_experiment("experiment"))
        >>> traces = hb.clean(raw)
        >>> print(f"{traces.mask.sum() / raw.mask.sum():.1f} of the frames show FRET")
        0.4 of the frames show FRET
    """
    return screen(
        traces,
        background=background,
        leakage=leakage,
        gamma=gamma,
        min_fret=min_fret,
        max_blink=max_blink,
        min_frames=min_frames,
        fret_range=fret_range,
        direct_excitation=direct_excitation,
        binding=binding,
    ).traces
