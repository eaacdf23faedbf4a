"""Image segmentation with a hidden Potts model (a Markov random field), by mean-field EM.

Each pixel belongs to one of K classes, whose emission parameters are fitted by maximum likelihood. Each pair
of horizontal or vertical neighbours in the same class adds `coupling` to the log prior. The coupling is not
learned.

The objective is the mean-field bound without the prior's normalising constant, which depends on the coupling,
the image's shape and K. So it cannot compare couplings or numbers of classes.
"""

from __future__ import annotations

from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from hbjax.families.choosing import Emission
from hbjax.models.parts import mixture_steps
from hbjax.models.parts.climbing import MAX_STEPS, TOLERANCE, TRIAL_STEPS, Effort, solve
from hbjax.models.parts.mixture_setup import as_floor, checked_model, prior_and_floor, rows_for
from hbjax.models.parts.mixture_steps import Mixture
from hbjax.models.parts.rows import Rows, as_array
from hbjax.numerics import Solution
from hbjax.numerics.special import entropy
from hbjax.numerics.trees import as_key, is_traced
from hbjax.support.checks import check_quantity, check_whole_number

__all__ = ["Field", "fit", "init", "log_density", "sample", "step"]

Shares = Float[Array, "height width classes"]


@final
class Field(eqx.Module):
    """A segmentation of an image into K classes.

    Attributes:
        memberships: each pixel's class probabilities, `[height, width, K]`, with 0 outside the image.
        emission: a `Mixture` with a component for each class. Its `means` and `parameters` describe what they
            emit.
        coupling: what each pair of neighbours in the same class adds to the log prior, in nats.
    """

    memberships: Shares
    emission: Mixture
    coupling: Float[Array, ""]

    @property
    def labels(self) -> Int[Array, "height width"]:
        """The most probable class of each pixel, `[height, width]`, with -1 outside the image."""
        return jnp.where(jnp.any(self.memberships > 0, -1), jnp.argmax(self.memberships, -1), -1)


class _Image(NamedTuple):
    rows: Rows
    inside: Bool[Array, "height width"]
    coupling: Float[Array, ""]


def _image(data: ArrayLike, mask: ArrayLike | None, coupling: Any) -> _Image:
    values = as_array("data", data)
    if values.ndim < 2 or (mask is not None and np.shape(mask) != values.shape[:2]):
        raise ValueError(
            f"data must be [height, width, ...], and a mask [height, width]; got data {values.shape}."
        )
    inside: Any = np.ones(values.shape[:2], bool) if mask is None else as_array("mask", mask) > 0
    coupling = (
        coupling
        if is_traced(coupling)
        else check_quantity("coupling", "a pull toward like neighbours", coupling, zero=True)
    )
    rows = Rows.of(values.reshape(-1, *values.shape[2:]), None, inside.ravel())
    return _Image(rows, inside, as_array("coupling", coupling, values.dtype))


def _neighbours(responsibilities: Shares) -> Shares:
    padded = jnp.pad(responsibilities, [(1, 1), (1, 1), (0, 0)])
    return padded[2:, 1:-1] + padded[:-2, 1:-1] + padded[1:-1, 2:] + padded[1:-1, :-2]


def _colours(shape: tuple[int, ...]) -> list[Bool[np.ndarray, "height width 1"]]:
    """No two pixels of one colour are neighbours, so all can move at once without lowering the bound."""
    black = np.indices(shape[:2]).sum(0)[..., None] % 2 == 0
    return [black, ~black]


def _logs(emission: Mixture, image: _Image) -> tuple[Shares, Any]:
    logs, statistics = mixture_steps.score(emission, image.rows)
    return jnp.where(image.rows.weights[None] > 0, logs, 0).T.reshape(*image.inside.shape, -1), statistics


def _bound(responsibilities: Shares, logs: Shares, coupling: Array) -> Float[Array, ""]:
    return jnp.sum(
        responsibilities
        * (jnp.where(responsibilities > 0, logs, 0) + coupling / 2 * _neighbours(responsibilities))
        + entropy(responsibilities)
    )


def _sweep(responsibilities: Shares, logs: Shares, image: _Image) -> Shares:
    for colour in _colours(responsibilities.shape):
        responsibilities = jnp.where(
            colour & image.inside[..., None],
            jax.nn.softmax(logs + image.coupling * _neighbours(responsibilities)),
            responsibilities,
        )
    return responsibilities


@eqx.filter_jit
def _begin(image: _Image, key: PRNGKeyArray, model: Any, min_noise: Any, size: int) -> Field:
    prior, floor = prior_and_floor(image.rows, model, lax.stop_gradient(min_noise), size)
    emission = mixture_steps.seeded(prior, image.rows, floor, "ml", key)
    return Field(
        jax.nn.softmax(_logs(emission, image)[0]) * image.inside[..., None], emission, image.coupling
    )


@jax.jit
def _advance(field: Field, image: _Image) -> tuple[Field, Array]:
    logs, statistics = _logs(field.emission, image)
    responsibilities = _sweep(field.memberships, logs, image)
    counted = responsibilities.reshape(-1, responsibilities.shape[-1]).T * image.rows.weights[None]
    emission = mixture_steps.m_step(field.emission, jnp.sum(counted, 1), statistics(counted))
    return Field(responsibilities, emission, image.coupling), _bound(field.memberships, logs, image.coupling)


@eqx.filter_jit
def _fit(image: _Image, key: PRNGKeyArray, setup: tuple, effort: Effort) -> Solution[Field]:
    count = jnp.sum(image.inside) * (1 + 2 * image.coupling)
    run = solve(_advance, lambda *both: _begin(*both, *setup), image, key, effort, count)
    order = run.value.emission._ascending
    return run._holding(
        Field(run.value.memberships[..., order], run.value.emission._relabelled(order), run.value.coupling)
    )


def _setup(image: _Image, emission: Emission | None, min_noise: ArrayLike | None, num_classes: int) -> tuple:
    size = check_whole_number("num_classes", num_classes, 1)
    return checked_model(image.rows, size, emission, None, "ml"), as_floor(min_noise), size


def fit(
    data: Float[ArrayLike, "height width ..."],
    num_classes: int,
    *,
    key: int | PRNGKeyArray = 0,
    coupling: ArrayLike = 1.0,
    emission: Emission | None = None,
    mask: ArrayLike | None = None,
    min_noise: ArrayLike | None = None,
    num_starts: int = 4,
    trial_steps: int = TRIAL_STEPS,
    max_steps: int = MAX_STEPS,
    tolerance: float | None = TOLERANCE,
) -> Solution[Field]:
    """Segment an image by fitting a hidden Potts model with mean-field EM.

    Args:
        data: the image, `[height, width]` or `[height, width, D]`. A pixel that is NaN is unobserved, but
            still has a class.
        num_classes: the number of classes, K.
        key: an integer seed or a JAX random key.
        coupling: what each pair of neighbours in the same class adds to the log prior, in nats; 0 or more.
        emission: the emission family, such as `hb.GammaPoisson`, or a list with one for each column. None
            means a Gaussian, with a full covariance if there are several columns.
        mask: False marks pixels that lie outside the image and have no class, `[height, width]`. None masks
            nothing.
        min_noise: the least standard deviation that maximum likelihood may estimate, in the data's units; one
            number, or one for each column. None means 0.0001 of the data's.
        num_starts: how many random starts to try.
        trial_steps: how many steps each start takes before the best one goes on to converge.
        max_steps: the most steps to take.
        tolerance: stop when five steps together gain at most this many nats. None runs to rounding error.

    Returns:
        A `Solution` whose `value` is a `Field` with its classes sorted by ascending mean, and whose
        `objective` is the mean-field bound in nats, up to the prior's normalising constant.

    Example:
        >>> import numpy as np
        >>> from hbjax.models import potts
        >>> truth = np.tri(32)
        >>> image = 2 * truth + np.random.default_rng(0).normal(size=(32, 32))
        >>> labels = np.asarray(potts.fit(image, 2, coupling=1.0).value.labels)
        >>> bool(np.mean(labels == truth) > 0.95)  # a threshold gets about 0.84
        True
    """
    image = _image(data, mask, coupling)
    effort = Effort.of(max_steps, tolerance, num_starts, trial_steps)
    return _fit(image, as_key(key), _setup(image, emission, min_noise, num_classes), effort)


def init(
    data: Float[ArrayLike, "height width ..."],
    num_classes: int,
    *,
    key: int | PRNGKeyArray = 0,
    coupling: ArrayLike = 1.0,
    emission: Emission | None = None,
    mask: ArrayLike | None = None,
    min_noise: ArrayLike | None = None,
) -> Field:
    """Draw one starting point, with randomly seeded classes and each pixel classified without its neighbours.

    Args:
        data: the image, `[height, width]` or `[height, width, D]`. A pixel that is NaN is unobserved, but
            still has a class.
        num_classes: the number of classes, K.
        key: an integer seed or a JAX random key.
        coupling: what each pair of neighbours in the same class adds to the log prior, in nats; 0 or more.
        emission: the emission family, such as `hb.GammaPoisson`, or a list with one for each column. None
            means a Gaussian, with a full covariance if there are several columns.
        mask: False marks pixels that lie outside the image and have no class, `[height, width]`. None masks
            nothing.
        min_noise: the least standard deviation that maximum likelihood may estimate, in the data's units; one
            number, or one for each column. None means 0.0001 of the data's.

    Returns:
        A `Field`, for `step`.
    """
    image = _image(data, mask, coupling)
    return _begin(image, as_key(key), *_setup(image, emission, min_noise, num_classes))


def _image_for(field: Field, data: ArrayLike, mask: ArrayLike | None) -> _Image:
    image = _image(data, mask, field.coupling)
    return image._replace(rows=rows_for(field.emission, image.rows))


def step(model: Field, data: ArrayLike, *, mask: ArrayLike | None = None) -> tuple[Field, Float[Array, ""]]:
    """Update every pixel's class probabilities by one mean-field sweep, and then the emission parameters.

    Args:
        model: a `Field`, such as the `value` of a fit.
        data: the image, `[height, width]` or `[height, width, D]`. A pixel that is NaN is unobserved, but
            still has a class.
        mask: False marks pixels that lie outside the image and have no class, `[height, width]`. None masks
            nothing.

    Returns:
        The updated `Field`, and the objective at the one that was given, in nats.
    """
    image = _image_for(model, data, mask)
    if image.inside.shape != model.memberships.shape[:2]:
        raise ValueError(
            f"The field has {model.memberships.shape[:2]} pixels, but the image {image.inside.shape}."
        )
    return _advance(model, image)


@eqx.filter_jit
def _settled_bound(emission: Mixture, image: _Image, num_sweeps: int) -> Array:
    logs = _logs(emission, image)[0]
    start = jax.nn.softmax(logs) * image.inside[..., None]
    return _bound(
        lax.scan(lambda q, _: (_sweep(q, logs, image), None), start, length=num_sweeps)[0],
        logs,
        image.coupling,
    )


def log_density(
    model: Field, data: ArrayLike, *, mask: ArrayLike | None = None, num_sweeps: int = 100
) -> Float[Array, ""]:
    """Compute the mean-field bound for an image of any size, under the model's emissions and coupling.

    Args:
        model: a `Field`, such as the `value` of a fit.
        data: the image, `[height, width]` or `[height, width, D]`. A pixel that is NaN is unobserved, but
            still has a class.
        mask: False marks pixels that lie outside the image and have no class, `[height, width]`. None masks
            nothing.
        num_sweeps: how many mean-field sweeps to take first.

    Returns:
        The bound in nats, without the prior's normalising constant, as a scalar array.
    """
    return _settled_bound(
        model.emission, _image_for(model, data, mask), check_whole_number("num_sweeps", num_sweeps, 0)
    )


def sample(
    model: Field,
    height: int,
    width: int,
    *,
    key: int | PRNGKeyArray = 0,
    num_sweeps: int = 200,
    given: ArrayLike | None = None,
) -> tuple[Float[Array, "height width ..."], Int[Array, "height width"]]:
    """Draw a new image, with classes from Gibbs sampling of the Potts prior.

    Args:
        model: a `Field`, such as the `value` of a fit.
        height: the number of rows of pixels.
        width: the number of columns of pixels.
        key: an integer seed or a JAX random key.
        num_sweeps: how many Gibbs sweeps to take from random classes. A strong coupling needs more.
        given: what the family does not draw, such as `(0, 50)` for a binomial out of 50, as in `hb.simulate`.
            None if it draws everything.

    Returns:
        The image, `[height, width]` or `[height, width, D]`, and its classes, `[height, width]`.
    """
    shape = check_whole_number("height", height, 1), check_whole_number("width", width, 1)
    size = model.memberships.shape[-1]
    keys = jax.random.split(as_key(key), 3)

    def sweep(labels: Array, key: PRNGKeyArray) -> tuple[Array, None]:
        for colour in _colours(shape):  # The colours read different entries of the same noise.
            pull = model.coupling * _neighbours(jax.nn.one_hot(labels, size, dtype=model.coupling.dtype))
            labels = jnp.where(colour[..., 0], jax.random.categorical(key, pull).astype(labels.dtype), labels)
        return labels, None

    turns = jax.random.split(keys[1], check_whole_number("num_sweeps", num_sweeps, 1))
    labels = lax.scan(sweep, jax.random.randint(keys[0], shape, 0, size), turns)[0]
    return model.emission._emit(keys[2], labels, None if given is None else jnp.asarray(given)), labels
