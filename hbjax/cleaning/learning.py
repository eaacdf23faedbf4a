"""The paths and the parameters of the photophysics, each found from the other in a few rounds."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from hbjax.cleaning import averages, background, corrections, verdicts
from hbjax.cleaning.averages import BLOCK, Channel, Channels, Frames
from hbjax.cleaning.options import Settings
from hbjax.cleaning.states import MAX_FOR, Paths, State, best_paths, odds_of_light
from hbjax.numerics.interval import Interval

NUM_ROUNDS, MAX_ROUNDS = 3, 7
"""The least and the most rounds that alternate between the molecules' paths and their parameters."""

DIMMEST = 0.6
"""A lit level is at least this share of its molecule's brightness."""

DIM_NOISES, DIM_SHARE = 3.0, 0.15
"""A dim spot holds a molecule if its light is this many of its noises, and this share of the usual light."""

MIN_FRET = 0.1
"""The acceptor counts as dark below this FRET, unless the data show a state there."""

LOW_STATE, LOW_ERRORS = 0.05, 4.0
"""What seem blinks are a state if they lie this far above bleached acceptors, and this many standard errors.
A background that drifts, or a few frames of the next state, can lift true blinks by a little less."""

LOW_SHARE = 0.25
"""With no bleached acceptor to compare them with, they must lie so far above zero and fill this share of the
lit frames. Blinks take less."""

LONG_BLINK = 10
"""A stretch without FRET is long if it has more frames than this."""

GAMMA_RANGE = (1 / 3, 3.0)
"""An estimate of gamma is kept within this while it serves only to tell the states apart."""

ACCEPTOR_NOISES, ACCEPTOR_SHARE = 3.0, 0.25
"""Under its own laser, an acceptor goes dark if it falls by this many noises and this share of its light."""


class Recorded(NamedTuple):
    """The intensities as they were read. `seen` leaves out padding, missing frames and flashes."""

    raw: Channels
    alex: Channel | None
    seen: Frames
    lengths: Int[np.ndarray, " traces"]


@dataclasses.dataclass(frozen=True)
class Photophysics:
    """What was learned.

    Attributes:
        signals: the channels less their background and any direct excitation.
        background: its typical level, or None if none was subtracted.
        total: the light of both dyes, in the donor's units.
        noise: that of each molecule's `total` while it is lit.
        doubles: the spots that hold several molecules.
        min_fret: that below which the acceptor counted as dark.
    """

    signals: Channels
    alex: Channel | None
    background: Float[np.ndarray, " 2"] | None
    paths: Paths
    total: Channel
    noise: Float[np.ndarray, " traces"]
    doubles: Bool[np.ndarray, " traces"]
    binding: bool
    min_fret: float
    leakage: Interval | None
    gamma: Interval | None
    direct_excitation: Interval | None


def _floored(noise: np.ndarray, level: float | np.ndarray) -> np.ndarray:
    """A molecule with too few frames gets the usual noise, and none gets zero."""
    return np.fmax(np.where(np.isnan(noise), averages.median(noise), noise), 1e-3 * level)


def _seems_lit(total: Channel, seen: Frames, binding: bool) -> Frames:
    """Before there is a path: the blocks that reach half of the usual light, or of a dim molecule's own."""
    blocks = averages.block_means(total, seen)
    top = np.fmax.reduce(blocks, 1)
    bright = averages.mean(blocks, blocks > top[:, None] / 2)
    noise = averages.noise(total, seen)
    clear = top > 4 * noise / np.sqrt(BLOCK)
    usual = float(averages.median(bright[clear])) if clear.any() else np.inf
    reference = np.where(_is_dim_molecule(bright, noise, usual, binding), bright, usual)
    return np.repeat(blocks > reference[:, None] / 2, BLOCK, 1)[:, : seen.shape[1]] & seen


def _is_dim_molecule(
    brightness: np.ndarray, noise: np.ndarray, usual: float, binding: bool
) -> Bool[np.ndarray, " traces"]:
    """In a binding assay none is, since a spot has many visitors. Faint light there is a neighbour's."""
    if binding:
        return np.zeros(len(brightness), bool)
    return (brightness < usual) & (brightness > np.fmax(DIM_NOISES * noise, DIM_SHARE * usual))


def _acceptor_under_its_laser(alex: Channel, seen: Frames) -> tuple[Channel, Channel] | None:
    """It less its background, and the log odds that it is lit. None if the channel shows no acceptors."""
    blocks = averages.block_means(alex, seen)
    noise = averages.noise(alex, seen)
    top = np.fmax.reduce(blocks, 1)
    floor = np.fmin.reduce(blocks, 1)
    is_high = blocks > (top + floor)[:, None] / 2
    high = averages.mean(blocks, is_high)
    low = averages.mean(blocks, ~is_high & ~np.isnan(blocks))
    stepping = high - low > np.maximum(ACCEPTOR_NOISES * noise, ACCEPTOR_SHARE * high)
    zero = np.median(low[stepping]) if stepping.any() else 0.0
    usual = averages.median(np.where(stepping, high, np.nan) if stepping.any() else high) - zero
    if not usual > averages.median(noise):
        return None
    level = np.clip(np.nan_to_num(high - zero), DIMMEST * usual, usual)
    # A trace that lacks the channel has no odds, and its FRET decides.
    return alex - zero, odds_of_light(alex - zero, level, _floored(noise, usual))


def _is_binding(lit: Frames, seen: Frames, max_blink: int) -> bool:
    """Whether most spots that light up at all are dark at first."""
    active = lit.sum(1) >= BLOCK
    waits = np.sum(seen & ~np.logical_or.accumulate(lit, 1), 1)
    return bool(active.any() and np.mean(waits[active] > min(max_blink, 2 * BLOCK)) > 0.5)


def _donor_odds(
    total: Channel, lit: Frames, seen: Frames, usual: float, span: float, binding: bool
) -> tuple[Channel, np.ndarray]:
    """The log odds of light in each frame, and each molecule's noise while it is lit.

    `span` is that of `averages.smoothing`.
    """
    bright, dim = (
        _floored(np.sqrt(span) * averages.noise(total, frames), usual) for frames in (lit, seen & ~lit)
    )
    dim = np.where(np.any(seen & ~lit, 1), dim, bright)
    brightness = averages.mean(total, lit)
    blocks = averages.block_means(total, lit)
    # States may differ in their light, and the dimmest must still count as lit.
    variance = averages.mean((blocks - brightness[:, None]) ** 2, ~np.isnan(blocks)) - bright**2 / BLOCK
    dimmest = brightness - np.fmin(1.5 * np.sqrt(np.fmax(variance, 0)), (1 - DIMMEST) * brightness)
    least = DIMMEST * np.where(_is_dim_molecule(brightness, dim, usual, binding), brightness, usual)
    level = np.clip(np.nan_to_num(dimmest), least, usual)
    return odds_of_light(total, level, (bright + dim) / 2) / np.float32(span), bright


def _after_long_blink(paths: Paths) -> Frames:
    """The frames that follow a trace's first long stretch without FRET, once it has had any."""
    fret = paths.fret
    frame = np.arange(paths.states.shape[1], dtype=np.int32)
    latest = np.maximum.accumulate(np.where(fret, frame, -1), 1)
    return np.logical_or.accumulate((latest >= 0) & (frame - latest > LONG_BLINK), 1)


def _rough_fret(donor: Channel, acceptor: Channel, lit: Frames) -> Channel:
    """FRET, with a floor under the total that keeps it small in the dark."""
    brightness = averages.mean(donor + acceptor, lit)
    least = np.fmax(brightness, DIM_SHARE * averages.median(brightness))[:, None] / 2
    return acceptor / np.fmax(donor + acceptor, least)


def _low_state(fret: Channel, paths: Paths) -> float | None:
    """How far above a dark acceptor the stretches lie that were taken for its blinks, if they are a state.

    It is zero if they are one, but nothing shows where a dark acceptor would lie.
    """
    blinks = averages.interior(paths.states == State.ACCEPTOR_BLINKS)
    bleached = averages.interior(paths.states == State.ACCEPTOR_BLEACHED)
    # A stretch at the end may be a visit to the low state, which the donor's bleaching cut off. The longer
    # half of them seldom are.
    lengths = bleached.sum(1)
    long = lengths >= corrections.WINDOW
    if long.sum() >= 2 * corrections.MIN_MOLECULES:
        long &= lengths >= np.median(lengths[long])
    bleached &= long[:, None]
    low, zero = (corrections.pooled_mean(fret, frames) for frames in (blinks, bleached))
    if low is None:
        return None
    if zero is None:
        return 0.0 if low.lower > LOW_STATE and blinks.sum() > LOW_SHARE * paths.lit.sum() else None
    error = np.hypot(low.upper - low.value, zero.upper - zero.value) / 2
    height = float(low.value - zero.value)
    return height if height > max(LOW_STATE, LOW_ERRORS * error) else None


def _acceptor_odds(
    fret: Channel, lit: Frames, min_fret: float, earlier: Paths | None, span: float
) -> Channel:
    """The log odds that FRET is at least twice `min_fret`, and not zero.

    After a long blink in the `earlier` paths, and just before the acceptor bleaches, it must reach the
    ensemble's own lowest level, up to twice as high. Otherwise noise or a small error in the background would
    keep a bleached acceptor alive.
    """
    if not min_fret:
        return np.full_like(fret, MAX_FOR)
    level = np.array(2 * min_fret)
    noise = _floored(np.sqrt(span) * averages.noise(fret, lit), 1.0)
    if earlier is not None:
        bleaches = np.any(earlier.states == State.ACCEPTOR_BLEACHED, 1, keepdims=True)
        ending = np.logical_or.accumulate(averages.last(earlier.fret, 2 * BLOCK), 1)
        late = _after_long_blink(earlier) | (bleaches & ending)
        levels = averages.block_means(fret, earlier.fret & ~late, 2 * BLOCK)
        if np.isfinite(levels).any():
            level = np.where(late, np.clip(np.nanquantile(levels, 0.05), level, 2 * level), level)
    return odds_of_light(fret, level, noise) / np.float32(span)


def _without_direct_excitation(
    data: Recorded, alex: tuple[Channel, Channel] | None, dark: Frames, settings: Settings
) -> tuple[Channels, Interval | None]:
    if alex is None:
        if settings.direct_excitation:
            raise ValueError(
                "direct_excitation is a share of the acceptor's signal under its own laser, and these traces "
                "show none. Drop it, or read that channel as alex."
            )
        return data.raw, None
    zero = 0.0 if settings.background is None else settings.background[1]
    excitation = corrections.direct_excitation(
        data.raw[1] - zero, alex[0], dark, alex[1] > 0, settings.background is not None
    )
    share = corrections.applied(settings.direct_excitation, excitation, 0.0)
    return np.array([data.raw[0], data.raw[1] - share * np.nan_to_num(alex[0])], np.float32), excitation


def learn(data: Recorded, settings: Settings) -> Photophysics | None:
    """None if no trace shows any light."""
    raw, _, seen, lengths = data
    given = None if settings.background is None else settings.background[:, None]
    levels = given if given is not None else background.first_guess(raw, seen)
    goes_dark = levels is not None
    has_background = given is None and levels is not None and levels.any()
    levels = np.zeros((2, 1, 1), np.float32) if levels is None else levels[..., None].astype(np.float32)
    signals = raw - levels
    # A gamma or a leakage that is given tells the states apart. Otherwise the estimates do, applied or not.
    has_gamma = settings.gamma not in (None, 1)
    gamma = (
        settings.gamma
        if settings.gamma and has_gamma
        else corrections.guess_gamma(signals, seen)
        if goes_dark
        else 1.0
    )
    total = signals[0] + signals[1] / np.float32(gamma)
    binding = settings.binding
    if binding is None:
        binding = _is_binding(_seems_lit(total, seen, binding=True), seen, settings.max_blink)
    lit = _seems_lit(total, seen, binding)
    if not lit.any():
        return None
    alex = None if data.alex is None else _acceptor_under_its_laser(data.alex, seen & ~np.isnan(data.alex))
    leakage = settings.leakage or corrections.guess_leakage(signals, lit)
    direct = None
    paths = None
    span = averages.smoothing(signals.sum(0), averages.interior(seen & ~lit) if goes_dark else lit)
    min_fret = MIN_FRET if settings.min_fret is None else settings.min_fret
    rounds_left = NUM_ROUNDS
    for round in range(MAX_ROUNDS):
        rounds_left = min(rounds_left, MAX_ROUNDS - round) - 1
        donor = signals[0]
        acceptor = signals[1] - np.float32(leakage) * signals[0]
        total = donor + acceptor / np.float32(gamma)
        usual = float(averages.median(averages.mean(total, lit)))
        donor_odds, noise = _donor_odds(total, lit, seen, usual, span, binding)
        weight = np.float32(gamma if has_gamma else min(gamma, 1) if round else 1)
        fret = _rough_fret(weight * donor, acceptor, lit)
        acceptor_odds = _acceptor_odds(fret, lit, min_fret, None if binding else paths, span)
        if alex is not None:
            acceptor_odds = np.where(np.isnan(alex[1]), acceptor_odds, alex[1])
        paths = best_paths(donor_odds, acceptor_odds, seen, lengths, binding)
        if not (lit := paths.lit).any():
            return None
        corrected, direct = _without_direct_excitation(data, alex, paths.dark, settings)
        if (
            has_background
            and (estimate := background.from_dark_frames(corrected, paths, usual, binding)) is not None
        ):
            levels = estimate
        height = _low_state(fret, paths) if settings.min_fret is None and alex is None else None
        if rounds_left and height is not None and height < 1.8 * min_fret:
            min_fret = height / 2
            rounds_left = NUM_ROUNDS - 1
        signals = corrected - levels
        countable = goes_dark and not binding
        doubles = verdicts.doubles(donor, total, paths, noise) if countable else np.zeros(len(total), bool)
        # Without a known background, or if molecules return from it, the lowest level may be a state of FRET.
        is_lone_donor = alex is not None or binding or corrections.is_final(paths)
        found_leakage = corrections.leakage(signals, paths, ~doubles) if is_lone_donor else None
        if not settings.leakage and rounds_left:
            leakage = max(float(found_leakage.value), 0) if found_leakage else leakage * is_lone_donor
        found_gamma = (
            corrections.gamma(signals[0], signals[1] - np.float32(leakage) * signals[0], paths, ~doubles)
            if is_lone_donor
            else None
        )
        if not has_gamma:
            gamma = 1.0 if found_gamma is None else float(np.clip(found_gamma.value, *GAMMA_RANGE))
        if not rounds_left:
            break
    assert paths is not None
    typical = np.median(levels[..., 0], 1) if goes_dark else None
    own_alex = data.alex if alex is None else alex[0]
    estimates = found_leakage, found_gamma, direct
    return Photophysics(
        signals, own_alex, typical, paths, total, noise, doubles, binding, min_fret, *estimates
    )
