"""Learning the instrument: its updates take turns with the EM, from the starts that residuals call for."""

import dataclasses
from collections.abc import Iterator, Sequence

import equinox as eqx
import numpy as np

from hbjax.ensemble import HMMDistribution
from hbjax.ensemble.em import Position
from hbjax.ensemble.traces import observed_values
from hbjax.inference.noise_shapes import residuals_of
from hbjax.inference.restarts import may_catch_up
from hbjax.inference.search import PROBE_STEPS, PROGRESS
from hbjax.inference.trials import Trial, Trials, best_trial
from hbjax.instrument.baseline import fit_hum
from hbjax.instrument.record import Instrument
from hbjax.instrument.tracking import tracked_baseline
from hbjax.instrument.update import MEMORY_PARAMETERS, Paths, Wanted, updated
from hbjax.model.description import Model
from hbjax.numerics.ragged import Ragged
from hbjax.numerics.trees import take_on_host

MAX_ROUNDS, ROUND_STEPS = 12, 12
"""An ascent updates the instrument at most this often, with this many steps of EM after each."""

FAR = 1.0
"""A baseline that moves by this many noises may have put frames on wrong levels, so it is also tracked."""

WINDOW, SHORT_WINDOW = 32, 12
"""A baseline is first tracked in windows of this many frames, and later in shorter ones."""

LARGE_GAIN = 0.01
"""An instrument that gains this many nats a frame may change the best states, so those are sought anew."""

NEW_OPTIMUM = 5.0
"""Two starts have ended at different optima if they lie this many nats apart."""

MAX_CROSSINGS = 3
"""The traces choose among their baselines at most this often."""

SMOOTHED = 0.1
"""With this correlation in the noise of neighbouring frames, a filter is tried too."""


def _paths(trial: Trial) -> Paths:
    """What the updates need to know of a trial, in the user's units."""
    data = trial.data
    residuals = residuals_of(data, trial.estimate)
    shift, scale = data.level_units
    now = data.snapshot(trial.estimate)
    counts = trial.level_counts.sum(0) + 0.5
    chains = np.arange(len(data.values))
    is_held = data.model.prior is not None
    return Paths(
        resting=residuals.resting.astype(float),
        level=shift + scale * now.level[chains],
        noise=scale * now.noise[chains],
        transition=counts / counts.sum(1, keepdims=True),
        held=shift + scale * now.prior_level[chains] if is_held else None,
        alike=data.model.kind == "shared",
    )


def _noise(trial: Trial) -> float:
    """The rough noise of a trial's frames, in the user's units."""
    return float(trial.data.survey.noise * trial.data.survey.scale)


def _with_levels(batch: HMMDistribution, levels: np.ndarray, noise_ratios: np.ndarray) -> HMMDistribution:
    """With these levels, in standard units, and with its noises multiplied by these ratios."""
    batch = take_on_host(batch, ...)
    fields = [part.astype(batch.dtype) for part in (levels, batch.emission.rate * noise_ratios**2)]
    return eqx.tree_at(lambda node: [node.emission.mean, node.emission.rate], batch, fields)


def _at_usual_levels(trial: Trial) -> Position:
    """With each trace's levels and noises at the usual ones. Its own may have followed a wrong baseline."""
    now = trial.data.snapshot(trial.estimate)
    weights = now.memberships[:, None] * now.frames + 1e-30
    level, noise = (
        np.broadcast_to(np.quantile(part, 0.5, 0, weights=weights, method="inverted_cdf"), part.shape)
        for part in (now.level, now.noise)
    )
    posterior = _with_levels(trial.estimate.posterior, level, noise / now.noise)
    return trial.estimate.position._replace(posterior=posterior)


def _moved(trial: Trial, before: Paths, after: Paths) -> Position:
    """The trial's position, with the levels and the noises that suit the new frames."""
    data = trial.data
    shift, scale = data.level_units
    ratios = after.noise / before.noise
    prior, log_weights, posterior = trial.estimate.position
    rows = data.chain_traces
    posterior = _with_levels(posterior, (after.level[rows] - shift) / scale, ratios[rows])
    if data.model.kind == "hierarchical":
        prior = _with_levels(prior, np.asarray(prior.emission.mean), np.median(ratios, 0))
    return Position(prior, log_weights, posterior)


@dataclasses.dataclass(frozen=True)
class InstrumentSearch:
    """The search for the `wanted` parts of the instrument."""

    trials: Trials
    wanted: Wanted

    def _recorded(self, trial: Trial) -> Ragged:
        """The frames from which the instrument is learned."""
        values = observed_values(self.trials.traces)
        if (steadied := trial.model.steadied) is None:
            return values
        return values.like(np.where(values.present, steadied.signal.flat, np.nan))

    def ascended(
        self, trial: Trial, *, filtered: bool = False, forced: bool = False, leader: Trial | None = None
    ) -> Trial:
        """Rounds of an update and some EM, while they gain and may yet overtake the `leader`.

        If `forced`, the first is kept in any case.
        """
        recorded = self._recorded(trial)
        for number in range(MAX_ROUNDS):
            if not np.isfinite(trial.search.total(trial.estimate)):
                break
            before = trial.model.instrument
            paths = _paths(trial)
            instrument, after = updated(
                recorded, before or Instrument.ideal(recorded), paths, self.wanted, filtered=filtered
            )
            if before is None and not instrument.parts:
                break
            model = dataclasses.replace(trial.model, instrument=instrument if instrument.parts else None)
            rival = self.trials.continued(model, _moved(trial, paths, after), ROUND_STEPS)
            rival = self.trials.with_noise_learned(rival)
            # A shape of the noise may have stood in for what is now corrected.
            if model.num_shape_parameters(rival.estimate.prior) and number < 3:
                rival = rival._replace(estimate=rival.search.reshaped(rival.estimate))
            gain = np.inf if forced and number == 0 else rival.criterion - trial.criterion
            trial = rival if gain > 0 else trial
            lag = leader.criterion - trial.criterion if leader else 0.0
            if not (gain > rival.search.nats(PROGRESS) and may_catch_up(lag, gain)):
                break
        return trial

    def _start(self, trial: Trial, baseline: np.ndarray, gains: np.ndarray | None = None) -> Model:
        """The trial's model with a guess at the baseline. That is only a start, and has no bound."""
        recorded = self._recorded(trial)
        gains = np.ones(len(recorded)) if gains is None else gains
        signal = ((recorded.flat - baseline) / np.repeat(gains, recorded.lengths)).astype(recorded.dtype)
        start = Instrument(recorded.like(signal), recorded.like(baseline), gains, -np.inf)
        return dataclasses.replace(trial.model, instrument=start)

    def _from(self, start: Model, best: Trial) -> Trial:
        """The ascent from a new search for the states under this start, while it may overtake `best`."""
        # While the paths are poor, memory would take up the drift and never let go of it.
        others = {part: is_pinned for part, is_pinned in self.wanted.items() if part != "memory"}
        white = InstrumentSearch(self.trials, others)
        rival = white.ascended(self.trials.sketched(start), forced=True, leader=best)
        if "memory" in self.wanted:
            rival = self.ascended(rival, forced=bool(self.wanted["memory"]), leader=best)
        return rival

    def _hum(self, trial: Trial) -> np.ndarray:
        """The hum that shows with no states at all. Those of a plain fit may have followed it."""
        recorded = self._recorded(trial)
        precision = recorded.like(recorded.present / _noise(trial) ** 2)
        filled = recorded.like(np.nan_to_num(recorded.flat).astype(float))
        means = filled.reduce(np.add) / np.maximum(recorded.like(1.0 * recorded.present).reduce(np.add), 1)
        centred = filled.like(filled.flat - np.repeat(means, filled.lengths))
        hum, _ = fit_hum(centred, precision, np.log(trial.data.num_observed))
        return hum.values

    def _tracked(self, trial: Trial, baseline: np.ndarray, window: int = WINDOW) -> np.ndarray:
        """This baseline, and what tracking finds in the frames that it leaves."""
        recorded = self._recorded(trial)
        left = recorded.like(recorded.flat - baseline)
        window = window if "baseline" in self.wanted else recorded.longest
        has_offsets = "offsets" in self.wanted
        baseline = baseline + tracked_baseline(left, _noise(trial), window, has_offsets=has_offsets).flat
        if trial.model.prior is not None and has_offsets:  # Held levels cannot come to the frames.
            middle = np.nanquantile(recorded.flat - baseline, [0.05, 0.95]).mean()
            levels = np.asarray(trial.model.prior.emission.mean)
            baseline += middle - (levels.min() + levels.max()) / 2
        return baseline

    def _proposals(self, trial: Trial, found: Instrument) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Other baselines and gains: none, those tracked again, a flat one, and one level up or down."""
        own, ones = found.baseline.flat, np.ones(len(found.gains))
        yield 0 * own, ones
        yield self._tracked(trial, 0 * own, SHORT_WINDOW), ones
        if found.drift:
            yield self._tracked(trial, own, SHORT_WINDOW), found.gains
        if found.drift and found.offset_spread:
            yield self._tracked(trial, 0 * own, found.baseline.longest), ones
        if found.offset_spread:
            now = trial.data.snapshot(trial.estimate)
            gap = np.median(np.diff(np.sort(now.averages(now.memberships)[0]))) * trial.data.survey.scale
            for sign in -1, 1:
                yield own + sign * gap * np.repeat(found.gains, found.baseline.lengths), found.gains

    def crossed(self, trial: Trial, rivals: Sequence[Trial] = ()) -> Trial:
        """`_crossed_once`, for as long as it gains. Each mended trace sharpens the priors for the others."""
        for _ in range(MAX_CROSSINGS):
            before = trial
            trial = self._crossed_once(trial, rivals)
            if trial.criterion < before.criterion + NEW_OPTIMUM:
                break
            rivals = ()
        return trial

    def _crossed_once(self, trial: Trial, rivals: Sequence[Trial]) -> Trial:
        """Each trace keeps the best of its own baseline, the rivals', and the `_proposals`.

        A trace or a stretch whose baseline is off by a gap between levels stands out once the rest is right.
        """
        found = trial.model.instrument
        if found is None or found.filter or trial.model.num_levels < 2:
            return trial
        if not (found.drift or found.offset_spread):
            return trial
        frames = found.baseline
        others = (each.model.instrument for each in rivals if each is not trial)
        candidates = [(each.baseline.flat, each.gains) for each in (found, *others) if each is not None]
        candidates += self._proposals(trial, found)
        position = _at_usual_levels(trial)

        def scores(baseline: np.ndarray, gains: np.ndarray) -> np.ndarray:
            run = self.trials.continued(self._start(trial, baseline, gains), position, PROBE_STEPS)
            offsets = frames.like(baseline).reduce(np.add) / np.maximum(frames.lengths, 1)
            cost = (offsets / found.offset_spread) ** 2 / 2 if found.offset_spread else 0
            return np.asarray(run.estimate.bounds)[: len(frames)] - frames.lengths * np.log(gains) - cost

        table = np.array([scores(*each) for each in candidates])
        table[0] += NEW_OPTIMUM
        if not (winners := table.argmax(0)).any():
            return trial
        baselines, gains = zip(*candidates, strict=True)
        baseline = np.choose(np.repeat(winners, frames.lengths), baselines)
        start = self._start(trial, baseline, np.choose(winners, gains))
        rival = self.trials.continued(start, position, ROUND_STEPS)
        return best_trial(trial, self.ascended(rival, forced=True, leader=trial))

    def _may_be_far(self, trial: Trial) -> bool:
        """Whether the baseline, or levels that have followed it, move by enough to confuse the levels."""
        data = trial.data
        now = data.snapshot(trial.estimate)
        _, spread, noise = now.averages(now.memberships)
        reach = 0.0
        if "offsets" in self.wanted:  # Held levels cannot show that they would have moved.
            reach = spread.min() if data.model.prior is None else np.inf
        if (instrument := trial.model.instrument) is not None:
            reach += np.hypot(instrument.offset_spread, instrument.drift) / data.survey.scale
            reach += noise.min() * instrument.memory / (1 - instrument.memory)  # It may be a drift.
        is_movable = "offsets" in self.wanted or "baseline" in self.wanted
        return is_movable and data.model.num_levels > 1 and reach > FAR * min(noise.min(), data.survey.noise)

    def _widened(self, trial: Trial, best: Trial) -> Trial:
        """The best of the ascent from a plain trial, and of the other starts that its result calls for."""
        baseline = np.zeros(len(trial.data.values.flat))
        if (found := best.model.instrument) is not None and found.hum:
            baseline = self._hum(trial)
            if baseline.std() > FAR * _noise(best) / 2:
                best = best_trial(best, self._from(self._start(trial, baseline), best))
        if self._may_be_far(best):
            rivals = [best, self._from(self._start(trial, self._tracked(best, baseline)), best)]
            best = self.crossed(best_trial(*rivals), rivals)
        found = best.model.instrument
        if found is not None and found.memory > SMOOTHED:
            rival = self.ascended(best, filtered=True, forced=True, leader=best)
            terms = len(rival.model.instrument.filter) if rival.model.instrument else 0
            # On one level, a short filter is only another way to write the same memory.
            if terms > MEMORY_PARAMETERS or trial.model.num_levels > 1:
                best = best_trial(best, rival)
        found = best.model.instrument
        if found is not None and best.criterion > trial.criterion + LARGE_GAIN * trial.data.num_observed:
            fresh = self.trials.searched(best.model)
            if fresh.criterion > best.criterion + fresh.search.nats(NEW_OPTIMUM):
                best = self.ascended(fresh, filtered=bool(found.filter))
        return best

    def run(self, trial: Trial, known: Trial | None = None) -> list[Trial]:
        """The best that can be made of a trial that has no instrument, and any rival.

        `known` has an instrument from a similar model. If it stays ahead, no further start is tried.
        """
        if not self.wanted:
            return [trial]
        forced = any(self.wanted.values())
        if known is None or known.model.instrument is None:
            return [self._widened(trial, self.ascended(trial, forced=forced))]
        known = self.ascended(known, filtered=bool(known.model.instrument.filter))
        known = self.crossed(known)
        best = self.ascended(trial, forced=forced, leader=known)
        return [best if known.criterion > best.criterion - NEW_OPTIMUM else self._widened(trial, best), known]
