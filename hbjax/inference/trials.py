"""Fits that are only made to be compared, and the one criterion by which they are."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from hbjax.ensemble import Traces
from hbjax.ensemble.em import Estimate, Position
from hbjax.inference.data import FitData
from hbjax.inference.room import Room
from hbjax.inference.search import Search
from hbjax.model.description import Model, penalty
from hbjax.model.options import Options
from hbjax.support.progress import Report

TRIAL_EFFORT: dict[str, Any] = {"search_rounds": 4, "max_steps": 40, "tolerance": 0.3}
"""A candidate is judged by nats, not by thousandths of them."""

NOISE_ROUNDS = 8
"""The most times that one noise for all states is learned again."""


class Trial(NamedTuple):
    """A candidate's search, and where it has got to."""

    search: Search
    estimate: Estimate

    @property
    def data(self) -> FitData:
        return self.search.data

    @property
    def model(self) -> Model:
        return self.search.data.model

    @property
    def level_counts(self) -> Float[np.ndarray, "traces levels levels"]:
        """Each trace's expected transitions between levels."""
        to_levels = np.eye(self.model.num_levels)[self.estimate.prior.level_index]
        counts = np.asarray(self.estimate.sums.transition, float)[: len(self.data.values)]
        return to_levels.T @ counts @ to_levels

    @property
    def criterion(self) -> float:
        """`comparison.criterion`, for a fit that has not been assembled."""
        model = self.model
        count = model.num_parameters(model.num_priors) + model.num_shape_parameters(self.estimate.prior)
        num_traces = self.data.num_traces + (int(model.static.chosen.sum()) if model.static else 0)
        return self.search.total(self.estimate) + self.data.bound_offset - count * penalty(num_traces)


def best_trial(*trials: Trial) -> Trial:
    """The first of those with the highest criterion."""
    return max(trials, key=lambda trial: trial.criterion)


@dataclasses.dataclass(frozen=True)
class Trials:
    """Makes the candidates for one set of traces. On small data they share the programs of one `room`."""

    traces: Traces
    options: Options
    report: Report
    room: Room | None

    def search(self, model: Model, start: Position | None = None, *, checkpoint: bool = False) -> Search:
        """A search for the states of this model, with no more effort than it takes to compare it."""
        limits = "search_rounds", "max_steps"
        brief = dataclasses.replace(
            self.options,
            **{name: min(getattr(self.options, name), TRIAL_EFFORT[name]) for name in limits},
            tolerance=TRIAL_EFFORT["tolerance"],
            checkpoint=self.options.checkpoint if checkpoint else None,
        )
        return Search.of(self.traces, model.first_stage, brief, self.report, start, self.room)

    def searched(self, model: Model, *, checkpoint: bool = False) -> Trial:
        """The trial of a model, from the usual starts."""
        search = self.search(model, checkpoint=checkpoint)
        search.compile_ahead()
        return self.with_noise_learned(Trial(search, search.run(None, search.restore())[0]))

    def sketched(self, model: Model) -> Trial:
        """The same after only one round. That tells which basin the usual starts lead to."""
        options = dataclasses.replace(self.options, search_rounds=min(self.options.search_rounds, 1))
        return dataclasses.replace(self, options=options).searched(model)

    def continued(self, model: Model, start: Position, steps: int | None = None) -> Trial:
        """The trial of a model that goes on from where another has ended."""
        search = self.search(model)
        effort = search.effort
        start = search.under_fixed(start)
        run = search.steps("comparing", start, steps or effort.max_steps, effort.tolerance, accelerated=True)
        return Trial(search, run.value.estimate)

    def with_noise_learned(self, trial: Trial) -> Trial:
        """If all states have one noise, which their prior holds, the trial at the best value of that."""
        for _ in range(NOISE_ROUNDS):
            if trial.model.noise is None:
                break
            weight, first, second = (np.sum(part, 0, float) for part in trial.estimate.sums.emission)
            variance = np.sum(second - first**2 / (weight + 1e-30)) / weight.sum()
            noise = float(trial.data.survey.scale * np.sqrt(max(variance, trial.data.survey.min_noise**2)))
            # A step of this fraction gains its square in nats for each frame.
            if not weight.sum() * np.log(noise / trial.model.noise) ** 2 > TRIAL_EFFORT["tolerance"]:
                break
            trial = self.continued(dataclasses.replace(trial.model, noise=noise), trial.estimate.position)
        return trial
