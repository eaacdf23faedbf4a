"""The warnings that a fit carries in its notes."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float

from hbjax.ensemble.traces import count_observed
from hbjax.families import GammaPoisson, NormalGamma
from hbjax.inference.data import FitData
from hbjax.kinetics.rates import generator
from hbjax.model.description import Model
from hbjax.model.links import ModuleLink
from hbjax.numerics import Status
from hbjax.numerics.ragged import Ragged
from hbjax.results.dependence import Dependence
from hbjax.results.record import FitRecord
from hbjax.results.states import ONE_LEVEL, OTHER_NOISE, Snapshot
from hbjax.support.notes import Note, NoteKind
from hbjax.support.text import count, some_names

MIN_SEPARATION = 0.5
"""Two states whose levels are closer than this many of their noises get a note."""

FEW_FRAMES = 5
"""A state in use that holds fewer frames than this, over all traces, gets a note."""

CONSTANT_NOISE = 0.02
"""A trace in which a state has less than this fraction of the usual noise gets a note."""

RESOLVED_SEPARATION = 3.5
"""Between levels that are fewer noises apart than this, the variational bias can exceed the interval."""

FEW_VISITS = 30
"""That bias comes of each trace's own parameters, and is slight once a trace visits each state this often."""

FLICKER = 0.3
"""Overlapping states that trade places with this probability a frame describe noise, not kinetics."""

BRIEF = 2
"""A state that lasts under this many frames gets a note, which points to the exact blur."""

MANY_OUTLIERS = 0.5
"""A trace in which more than this fraction of the frames are outliers gets a note."""

MIN_GAP = 3.0
"""Levels that are fewer noises apart than this cannot show blur."""

MIN_EXCESS = 0.02
"""The least mean excess of u (1 - u) that counts. A full exposure gives about 0.08."""

MIN_SIGNIFICANCE = 3.5
"""The least size of that mean, in standard errors."""

MIN_JUMPS = 20
"""With fewer jumps than this, their standard error is not to be trusted."""

MAX_NAMED = 8
"""A note names this many of the numbers that the data leave free."""

ANSWERED_BY_SAMPLING: tuple[NoteKind, ...] = "overlap", "uncertain intervals"
"""The kinds of note that put a variational fit in doubt."""

_ENDINGS = {
    Status.OUT_OF_STEPS: (
        "The fit had not converged when its steps ran out.",
        "Allow more with `max_steps`.",
    ),
    Status.NOT_FINITE: ("The bound is not finite, so the result means nothing.", "Look for extreme values."),
    Status.BOUND_FELL: ("The bound fell by more than rounding explains.", "Try float64 (`jax_enable_x64`)."),
}


def shows_blur(
    signal: Ragged,
    levels: Float[np.ndarray, "traces levels"],
    noises: Float[np.ndarray, "traces levels"],
) -> bool:
    """Whether the frames at jumps lie between the levels, as camera blur would put them.

    Take five frames of which the first two are nearest to one level and the last two to a neighbouring one,
    and let u be the position of the middle frame, from 0 on one level to 1 on the other. That frame had no
    part in the choice. So if it is on either level, u (1 - u) has the mean -(noise / gap)^2, whereas a jump
    at an even time within it adds 1/6. Only neighbouring levels are used, since a real state may lie between
    others.

    `signal` is NaN where unobserved. `levels` and `noises` are each trace's own.
    """
    order = np.argsort(levels, 1)
    levels, noises = (np.take_along_axis(part, order, 1) for part in (levels, noises))
    values = signal.flat
    nearest = np.zeros(values.shape, np.int8)
    for border in ((levels[:, 1:] + levels[:, :-1]) / 2).T:
        nearest += values > np.repeat(border, signal.lengths)
    nearest[np.isnan(values)] = -9
    before = nearest[1:-3]
    after = nearest[3:-1]
    steady = (nearest[:-4] == before) & (nearest[4:] == after) & (nearest[2:-2] >= 0)
    in_one_trace = signal.time[4:] >= 4
    first = np.flatnonzero(steady & in_one_trace & (np.abs(after - before) == 1))
    trace = signal.owner[first]
    i = before[first]
    j = after[first]
    gap = levels[trace, j] - levels[trace, i]
    variance = (noises[trace, i] ** 2 + noises[trace, j] ** 2) / 2
    clear = gap**2 > MIN_GAP**2 * variance
    if clear.sum() < MIN_JUMPS:
        return False
    # Clipped far from both levels, so that no outlier decides.
    u = np.clip((values[first + 2] - levels[trace, i])[clear] / gap[clear], -1, 2)
    excess = u * (1 - u) + variance[clear] / gap[clear] ** 2
    return bool(excess.mean() > max(MIN_EXCESS, MIN_SIGNIFICANCE * excess.std() / np.sqrt(len(excess))))


def _sampling_remedy(model: Model) -> str:
    can_be_sampled = not model.exact_blur and not (model.link and model.link.is_driven)
    return "`fit.refine()` samples the exact posterior instead." if can_be_sampled else ""


def _about_pair(fit: FitRecord, model: Model, lower: int, upper: int) -> Iterator[Note]:
    """Notes on two states in use, of which the first has the lower level."""
    states = fit.states
    pair = [lower, upper]
    ranks = fit.prior.level_index[pair]
    if ranks[0] == ranks[1]:
        return
    gap = states.level[upper] - states.level[lower]
    noises = states.noise[pair]
    rank = fit.prior.emission.rank
    # Levels that tie in the channel that orders them, as in a silent one, are in no wrong order. And a module
    # numbers its levels as it likes.
    is_ranked = fit.scheme is not None and not isinstance(model.link, ModuleLink)
    if is_ranked and ranks[0] > ranks[1] and rank(gap) > 1e-3 * abs(rank(noises.max(0))):
        statement = f"State {lower} ended below state {upper}, against the scheme."
        yield Note("states", statement, "The scheme may not suit these data.")

    both = f"States {lower} and {upper}"
    overlap = np.linalg.norm(gap / noises.mean(0)) < RESOLVED_SEPARATION
    visits = states.frames * (1 - np.diag(states.transition_matrix)) / len(fit.traces)
    if (
        np.exp(np.abs(np.log(noises[0] / noises[1])).max()) >= OTHER_NOISE
        and np.linalg.norm(gap / noises.max(0)) < ONE_LEVEL
    ):
        return  # Their noises tell them apart.
    if np.linalg.norm(gap / noises.min(0)) < MIN_SEPARATION:
        yield Note("states", f"{both} have nearly the same level.", "Try fewer states.")
    elif overlap and states.transition_matrix[pair, pair[::-1]].max() > FLICKER:
        statement = (
            f"{both} overlap and trade places from frame to frame. They are probably one state whose noise "
            "is not of the kind that was fitted."
        )
        yield Note("states", statement, "Try fewer states.")
    elif overlap and fit.model != "shared" and visits[pair].min() < FEW_VISITS:
        consequence = "In short traces their rates can then be too low by more than the intervals allow."
        yield Note("overlap", f"{both} overlap.", f"{consequence} {_sampling_remedy(model)}".strip())


def _about_states(fit: FitRecord, model: Model) -> Iterator[Note]:
    states = fit.states
    used = np.flatnonzero(states.used)
    if not model.num_units:  # Identical units need all their states, however rare.
        if (num_unused := fit.num_states - len(used)) > 0:
            yield Note("states", f"{count(num_unused, 'state')} went unused.", f"{len(used)} would do.")
        for state in used[states.frames[used] < FEW_FRAMES]:
            held = count(round(states.frames[state]), "frame")
            yield Note("states", f"State {state} holds only {held}: outliers, or one state too many.")
    ordered = used[np.argsort(fit.prior.emission.rank(states.level)[used], kind="stable")]
    # With one channel, only neighbours can overlap.
    for pair in itertools.combinations(ordered, 2) if states.level.ndim > 1 else itertools.pairwise(ordered):
        yield from _about_pair(fit, model, *pair)
    are_shifted = model.instrument is not None and {"offsets", "gains"} & set(model.instrument.parts)
    if fit.model == "hierarchical" and not (states.spread[used].any() or are_shifted):
        statement = (
            "No spread detected: the levels are the same in every trace, as far as these data can tell."
        )
        yield Note("no spread", statement)


def _about_traces(fit: FitRecord, now: Snapshot, data: FitData) -> Iterator[Note]:
    family = data.model.family
    if num_empty := int(np.sum(count_observed(fit.traces) == 0)):
        yield Note("traces", f"{count(num_empty, 'trace')} with no observed frame had no part in the fit.")
    has_floor = np.ravel(data.survey.min_noise)[family.sources] > 0
    quiet = (now.noise < CONSTANT_NOISE * data.survey.noise) & has_floor
    constant = np.flatnonzero((quiet.reshape(*now.frames.shape, -1).any(-1) & (now.frames > 2)).any(1))
    if len(constant):
        where = some_names(fit.traces.names, constant)
        yield Note(
            "traces",
            f"In {where} a state sits on constant values.",
            "If those are not signal, set them to NaN.",
        )
    if fit.posterior.outliers is not None:
        shares = np.asarray(fit.posterior.outliers.shares.concentration)
        if len(wild := np.flatnonzero(shares[:, 0] < (1 - MANY_OUTLIERS) * shares.sum(1))):
            where = some_names(fit.traces.names, wild)
            yield Note("traces", f"In {where} most frames count as outliers.", "A state may be missing.")
    used = np.unique(fit.prior.level_index[fit.states.used])
    might_be_blurred = family.has_blur and not fit.prior.blur and not family.sources.ndim
    if might_be_blurred and shows_blur(
        data.values.through(family.signal), now.level[:, used], now.noise[:, used]
    ):
        statement = (
            "Frames at jumps lie between the levels, which is the sign of camera blur. It can make false "
            "states and wrong rates."
        )
        yield Note("blur", statement, "Fit with `blur=True`.")


def _about_rates(fit: FitRecord, now: Snapshot, model: Model, underflow: float) -> Iterator[Note]:
    """`underflow` is the expected number of jumps that the scheme forbids."""
    if model.link is None:
        tables = [population.states for population in fit.populations]
        if not all(generator(states.transition_matrix, states.used, model.allowed)[1] for states in tables):
            cause = "No continuous-time process gives these switching probabilities"
            yield Note("rates", f"{cause}, so the rates are approximate.")
        if underflow > 0.5 and not model.allowed.all():
            jumps = count(round(underflow), "jump")
            yield Note("rates", f"The data hold about {jumps} that the scheme forbids. No rate has them.")
        leaving = np.max(
            [(1 - np.diag(each.transition_matrix)) * (each.frames >= FEW_FRAMES) for each in tables], 0
        )
    else:  # The fastest condition counts.
        staying = np.diagonal(now.prior_transition, 0, 1, 2) / now.prior_transition.sum(2)
        leaving = np.where(now.state_frames > FEW_FRAMES, 1 - staying, 0).max(0)

    brief = np.flatnonzero(
        fit.states.used & (fit.states.frames >= FEW_FRAMES) & (leaving > 1 - np.exp(-1 / BRIEF))
    )
    could_be_exact = isinstance(model.family, NormalGamma | GammaPoisson) and not isinstance(
        model.link, ModuleLink
    )
    if len(brief) and fit.num_states > 1 and could_be_exact and not model.exact_blur:
        which = f"State {brief[0]} lasts" if len(brief) == 1 else f"States {', '.join(map(str, brief))} last"
        statement = f"{which} under {BRIEF} frames, so a frame often holds several jumps."
        yield Note("blur", statement, 'If frames average over their exposure, fit with `blur="exact"`.')


def _about_link(fit: FitRecord, dependence: Dependence) -> Iterator[Note]:
    ranks = fit.prior.emission.rank(fit.means)[fit.states.used]
    if dependence.table is not None and fit.scheme is None and np.any(np.diff(ranks) < 0):
        yield Note("laws", "The levels no longer ascend, so the laws may be on other jumps than were meant.")
    names = []
    for each in dependence.coefficients:
        free = dependence.errors.leave_free(each.jacobian)
        if free.all():
            names.append(each.name)
        elif free.sum() > 3:
            names.append(f"{free.sum()} entries of {each.name}")
        else:
            names += [f"{each.name}{place}" for place in np.argwhere(free).tolist()] if free.any() else []
    if names:
        shown = ", ".join(names[:MAX_NAMED]) + ", ..." * (len(names) > MAX_NAMED)
        yield Note(
            "laws",
            f"The data leave these numbers free, alone or in some combination: {shown}. Their values are "
            "arbitrary. Results that do not depend on them keep their intervals.",
        )
    if dependence.errors.profiles is not None:
        yield Note(
            "rates",
            "Some rates are poorly known at so many jumps a frame, and their intervals also cover profiles "
            "of the likelihood. Those of the levels come from its curvature alone, and may be too narrow.",
        )


def diagnose(
    fit: FitRecord, now: Snapshot, data: FitData, underflow: float, doubts: Sequence[str]
) -> Iterator[Note]:
    """A note for each thing that looks wrong.

    Args:
        fit: with all its results.
        now: the snapshot of each trace's likeliest chain.
        data: the traces and the model.
        underflow: the expected number of jumps that the scheme forbids.
        doubts: the assumptions of the intervals that do not hold.
    """
    if fit.status in _ENDINGS:
        yield Note("not converged", *_ENDINGS[fit.status])
    elif not fit.gradient_check.passed:
        statement = "Automatic differentiation finds that the bound could still rise, so this is no optimum."
        yield Note("not converged", statement, "Lower `tolerance`, or try float64 (`jax_enable_x64`).")
    if np.isfinite(fit.elbo):
        yield from _about_states(fit, data.model)
        yield from _about_traces(fit, now, data)
        yield from _about_rates(fit, now, data.model, underflow)
    if fit._dependence is not None:
        yield from _about_link(fit, fit._dependence)
    # Profiles have taken the place of a curvature that cannot be trusted.
    if doubts and not (fit._dependence and fit._dependence.errors.profiles):
        statement = f"The intervals are in doubt: {', and '.join(doubts)}."
        yield Note("uncertain intervals", statement, _sampling_remedy(data.model))
