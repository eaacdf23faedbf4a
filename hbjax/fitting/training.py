"""Learning a prior by gradient steps, which also serves priors that depend on covariates."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, TypeVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

from hbjax.ensemble import HMMDistribution, Traces, from_unconstrained, log_evidence, to_unconstrained
from hbjax.ensemble.unconstrained import parameter_box
from hbjax.model.data_checks import NOTHING_OBSERVED, Data, as_traces, check_distribution
from hbjax.numerics import Solution, Status
from hbjax.numerics.trees import seed_of, take
from hbjax.support import checks
from hbjax.support.progress import progress_bar

if TYPE_CHECKING:
    import optax

Trained = TypeVar("Trained")

LEARNING_RATE = 0.1
"""The default optimiser's first step in each parameter, in natural units. It decays to zero."""


@final
class _Task(eqx.Module):
    """What is trained on. The optimiser sees offsets from the start in natural units, whatever the data's."""

    start: Any
    traces: Traces
    covariates: PyTree[Array]

    def model(self, offsets: PyTree[Array]) -> Any:
        def place(offset: Array, origin: Array, lower: Array, upper: Array, unit: Array) -> Array:
            # At a cap the slope must still be that of the model, or nothing could come back from there.
            free = origin + unit * offset
            return jax.lax.stop_gradient(jnp.clip(free, lower, upper)) + (free - jax.lax.stop_gradient(free))

        placed = jax.tree.map(place, offsets, to_unconstrained(self.start), *parameter_box(self.start))
        return from_unconstrained(placed, self.start)

    @property
    def limits(self) -> tuple[PyTree[Array], PyTree[Array]]:
        """The offsets of each parameter's floor and of its cap."""
        origins = to_unconstrained(self.start)
        (lower, upper, units) = parameter_box(self.start)

        def offsets_of(limits: PyTree[Array]) -> PyTree[Array]:
            return jax.tree.map(lambda limit, origin, unit: (limit - origin) / unit, limits, origins, units)

        return offsets_of(lower), offsets_of(upper)

    def loss(self, offsets: PyTree[Array], batch: Int[ArrayLike, " batch"]) -> Float[Array, ""]:
        """Minus the mean bound of the traces in the batch."""
        model = self.model(offsets)
        traces = self.traces
        prior = model if self.covariates is None else jax.vmap(model)(take(self.covariates, batch))
        chosen = Traces(*take((traces.values, traces.mask, traces.lengths), batch))
        return -jnp.mean(log_evidence(prior, chosen))


@eqx.filter_jit
def _score(
    task: _Task, offsets: PyTree[Array], batch: Int[ArrayLike, " batch"]
) -> tuple[Array, PyTree[Array]]:
    """The loss, and its gradient without the parts that press against a floor or a cap."""

    def usable(gradient: Array, offset: Array, lower: Array, upper: Array) -> Array:
        return jnp.where(jnp.where(gradient > 0, offset <= lower, offset >= upper), 0, gradient)

    loss, gradients = jax.value_and_grad(task.loss)(offsets, batch)
    return loss, jax.tree.map(usable, gradients, offsets, *task.limits)


@eqx.filter_jit
def _update(
    optimizer: Any, task: _Task, batch: ArrayLike, offsets: Any, state: Any, loss: Array, gradients: Any
) -> tuple:
    steps, state = optimizer.update(
        gradients, state, offsets, value=loss, grad=gradients, value_fn=lambda trial: task.loss(trial, batch)
    )
    return jax.tree.map(jnp.clip, jax.tree.map(jnp.add, offsets, steps), *task.limits), state


def _checked(model: Any, traces: Traces, covariates: Any) -> _Task:
    if covariates is None:
        if not isinstance(model, HMMDistribution):
            raise TypeError(
                f"Without covariates, the model must be an hb.HMMDistribution; got {type(model).__name__}. "
                "Pass covariates= to train a module that maps them to a prior."
            )
        check_distribution("The prior", model, model.num_states)
        return _Task(model, traces, None)
    if not callable(model):
        raise TypeError(
            "With covariates, the model must be an equinox.Module that maps one trace's covariates to its "
            f"prior; got {type(model).__name__}."
        )
    if hasattr(covariates, "__array__") or (
        isinstance(covariates, list) and all(map(np.isscalar, covariates))
    ):
        covariates = np.asarray(covariates)
    for leaf in map(np.asarray, jax.tree.leaves(covariates)):
        if leaf.shape[:1] != (len(traces),) or leaf.dtype.kind not in "biuf" or not np.isfinite(leaf).all():
            raise ValueError(
                f"covariates must be an array of finite numbers, or a pytree of such arrays, with a row "
                f"for each of the {len(traces)} traces; got {leaf.dtype} of shape {leaf.shape}."
            )
    covariates = jax.tree.map(jnp.asarray, covariates)
    prior = eqx.filter_eval_shape(lambda call, rows: call(take(rows, 0)), model, covariates)
    if not isinstance(prior, HMMDistribution) or prior.batch_shape:
        raise TypeError("The model must return one hb.HMMDistribution, with no leading axis, for one trace.")
    if not jax.tree.leaves(to_unconstrained(model)):
        raise ValueError("The model has nothing to train. Make its parameters arrays of floats in a module.")
    return _Task(model, traces, covariates)


def train_prior(
    model: Trained,
    traces: Data,
    covariates: PyTree[ArrayLike] | None = None,
    *,
    optimizer: optax.GradientTransformation | None = None,
    batch_size: int | None = None,
    max_steps: int = 300,
    tolerance: float = 1e-3,
    key: int | PRNGKeyArray = 0,
    progress: bool | None = None,
) -> Solution[Trained]:
    """Learn a prior, or a model that gives each trace its prior, by gradient ascent with optax.

    It maximises the sum of `hb.log_evidence` over the traces. `hb.fit` reaches the same prior faster, so this
    is for minibatches and for large models, such as neural networks. It finds a local optimum, and so needs a
    fair start, such as `hb.fit(...).prior`.

    The optimiser sees each parameter of a distribution in a natural unit: a level in units of the noise, and
    a positive number by its logarithm. Its steps thus do not depend on the units of the data.

    Args:
        model: the `HMMDistribution` to start from or, with `covariates`, an `equinox.Module` that maps one
            trace's covariates to its prior. All its arrays of floats are trained, and distributions among its
            fields stay valid.
        traces: the data, as in `hb.fit`.
        covariates: an array with a row for each trace, `[N, ...]`, or a pytree of such arrays. None trains
            one prior for all traces.
        optimizer: any optax transformation. It minimises minus the mean bound of a trace. None means Adam,
            with a learning rate that decays from 0.1 to 0. On the full batch, `optax.lbfgs()` converges to
            many more digits.
        batch_size: how many traces each step draws. None uses all.
        max_steps: the most gradient steps.
        tolerance: training has converged when no entry of the gradient of the summed bound exceeds this, in
            nats per natural unit. With minibatches that is judged only at the end. Adam seldom gets there
            before its steps run out.
        key: an integer or a JAX key, which seeds the minibatches.
        progress: whether to show a progress bar. None shows one in a terminal or a notebook.

    Returns:
        A `Solution` whose `value` is the trained model and whose `objective` is its summed bound, in nats.
        With minibatches, `history` holds estimates of that sum. If a step leads to a bound or a gradient that
        is not finite, the model before it is returned, and the status says so.

    Example:
        >>> import hbjax as hb
        >>> trained = hb.train_prior(hb.examples.prior(), hb.examples.traces(), max_steps=10)
        >>> print(trained.objective > trained.history[0])  # The bound rose.
        True
        >>> print(trained.value.emission.level.round(1))
        [0.3 0.7]
    """
    import optax

    traces = as_traces(traces, None)
    if not np.any(traces.mask):
        raise ValueError(NOTHING_OBSERVED)
    task = _checked(model, traces, covariates)
    num_traces = len(traces)
    max_steps = checks.check_whole_number("max_steps", max_steps, 1)
    tolerance = checks.check_tolerance(tolerance)
    size = (
        num_traces
        if batch_size is None
        else checks.check_whole_number("batch_size", batch_size, 1, num_traces)
    )
    if optimizer is None:
        # A short memory, because a slope fades quickly on the way to a cap.
        optimizer = optax.adam(optax.cosine_decay_schedule(LEARNING_RATE, max_steps), b2=0.9)
    optimizer = optax.with_extra_args_support(optimizer)
    rng = np.random.default_rng(seed_of(key))

    def score(offsets: Any, batch: np.ndarray) -> tuple[Array, Any, float]:
        """The loss, its gradient, and the steepest slope of the summed bound, which is NaN if any is."""
        loss, gradients = _score(task, offsets, batch)
        entries = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(jax.device_get(gradients))])
        return loss, gradients, num_traces * np.abs(entries).max() if np.isfinite(loss) else np.nan

    offsets = trial = jax.tree.map(jnp.zeros_like, to_unconstrained(model))
    state = optimizer.init(offsets)
    history = []
    status = Status.OUT_OF_STEPS
    with progress_bar(progress, 0.0, "steps") as report:
        for step in range(max_steps):
            batch = np.sort(rng.permutation(num_traces)[:size])
            loss, gradients, steepest = score(trial, batch)
            if not np.isfinite(steepest):
                status = Status.NOT_FINITE
                break
            offsets = trial
            history.append(-num_traces * float(loss))
            report("training", 1, history[-1], (step + 1) / max_steps)
            if step == max_steps - 1 or (size == num_traces and steepest <= tolerance):
                break
            trial, state = _update(optimizer, task, batch, offsets, state, loss, gradients)
    if not history:
        raise ValueError("The first prior gives no finite bound and gradient. Check its parameters.")

    loss, _, steepest = score(offsets, np.arange(num_traces))
    if status != Status.NOT_FINITE and not steepest > tolerance:
        status = Status.CONVERGED if np.isfinite(steepest) else Status.NOT_FINITE
    padded = jnp.asarray(np.pad(history, (0, max_steps - len(history)), "edge"), loss.dtype)
    trained = eqx.filter_jit(_Task.model)(task, offsets)
    return Solution(trained, -num_traces * loss, padded, jnp.int32(len(history)), jnp.int32(status))
