"""From what a user passes as `emission` to the family that fits the frames."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from hbjax.families.base import AbstractFamily
from hbjax.families.emission import AbstractEmission
from hbjax.families.independent import Independent
from hbjax.families.product import Product, split_last

Emission = type[AbstractEmission] | AbstractEmission | Sequence[Any]
"""A family; a member of one, which stands for its structure; or a list of those, for consecutive columns."""


def _check_kind(emission: Any) -> None:
    is_class = isinstance(emission, type) and issubclass(emission, AbstractEmission)
    if emission in (Product, Independent) if is_class else not isinstance(emission, AbstractEmission):
        raise TypeError(
            "The emission must be a family with levels, such as hb.GammaPoisson, or a list with one for each "
            f"column, such as [hb.NormalGamma, hb.GammaPoisson]; got {emission!r}."
        )


def _width(part: type[AbstractEmission] | AbstractEmission) -> int | None:
    return math.prod(part.frame_shape) if isinstance(part, AbstractEmission) else part.num_columns


def _product(listed: Sequence[Any], frames: Any) -> Product:
    for part in listed:
        _check_kind(part)
    widths = [_width(part) for part in listed]
    left = math.prod(frames.shape[1:]) - sum(filter(None, widths))
    if frames.ndim != 2 or (left < 1 or widths.count(None) > 1 if None in widths else left != 0):
        taken = ", ".join(str(width or "the other") for width in widths)
        raise ValueError(
            f"The emission's parts take {taken} columns, but a frame has shape {frames.shape[1:]}. "
            "Make them agree."
        )
    shapes = [
        part.frame_shape if not isinstance(part, type) else () if width == 1 else (width or left,)
        for part, width in zip(listed, widths, strict=True)
    ]
    return Product(*map(family_for, listed, split_last(frames, shapes)))


def _of_class(kind: type[AbstractEmission], frames: Any) -> AbstractEmission:
    if kind.num_columns is None and frames.ndim == 1:
        raise ValueError(
            f"{kind.__name__} takes several channels, but a frame is one number. Use hb.NormalGamma."
        )
    if kind.num_columns != 1 or frames.ndim != 2:
        return kind.suited_to(frames).template
    one = kind.suited_to(frames[:, 0]).template
    if one.sources.ndim:
        return _product([kind] * frames.shape[1], frames)
    return Independent(jax.tree.map(lambda leaf: np.stack([leaf] * frames.shape[1]), one))


def family_for(emission: Emission, frames: Float[Any, "rows ..."]) -> AbstractEmission:
    """The `template` of the family. A class of one column gets an independent copy for each column."""
    if isinstance(emission, list | tuple) and emission:
        return _product(emission, frames)
    _check_kind(emission)
    family = _of_class(emission, frames) if isinstance(emission, type) else emission.template  # type: ignore[union-attr]
    if family.frame_shape != frames.shape[1:]:
        takes = f"frames of shape {family.frame_shape}" if family.frame_shape else "one number a frame"
        raise ValueError(
            f"This {type(family).__name__} takes {takes}, but each frame has shape {frames.shape[1:]}. "
            "Put the columns on the last axis."
        )
    return family


def first_refused(family: AbstractEmission, frames: Float[np.ndarray, "rows ..."]) -> tuple[int, str] | None:
    """The first frame that the family cannot produce, and the rest of a sentence about it. NaN passes."""
    bad = ~(family.accepts(frames) | np.isnan(frames)).reshape(len(frames), -1).all(1)
    if not bad.any():
        return None
    row = int(np.argmax(bad))
    shown = ", ".join(f"{value:g}" for value in frames[row].ravel()[:8])
    return row, (
        f"is {shown}, but {type(family).__name__} takes {family.domain}. Set such values to NaN, or choose "
        "another emission."
    )


def name_of(family: AbstractFamily) -> str:
    """The name of its class and, if it is made of others, of theirs."""
    name = type(family).__name__
    if isinstance(family, Independent):
        return f"{name}({name_of(family.channels)})"
    return f"{name}({', '.join(map(name_of, family.parts))})" if isinstance(family, Product) else name
