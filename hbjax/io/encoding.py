"""The parts of a `Fit` as trees of arrays, and back. `docs/reference/saved-file.md` gives the layout."""

import dataclasses
import json
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from hbjax.ensemble import GradientCheck, HMMDistribution, Outliers, Traces
from hbjax.ensemble.pieces import CUT_AT, split_name
from hbjax.ensemble.traces import CHANNELS
from hbjax.families import AbstractFamily, Dirichlet, Independent, InverseGamma, NoiseShape, Product
from hbjax.fitting import Fit
from hbjax.io.dependence import decode_dependence, encode_dependence
from hbjax.io.measurement import decode_instrument, decode_static, encode_instrument, encode_static
from hbjax.io.populations import (
    decode_notes,
    decode_population,
    decode_sampling,
    encode_notes,
    encode_population,
    encode_sampling,
    require,
)
from hbjax.kinetics import Scheme
from hbjax.model.description import MAX_STATES
from hbjax.numerics import Status
from hbjax.numerics.ragged import Ragged
from hbjax.results.errors import LevelRange
from hbjax.support.devices import on_host_unrounded
from hbjax.support.files.hdf5 import Tree, in_order, numbered
from hbjax.support.notes import Note

Module = TypeVar("Module")

Finder = Callable[[str], type[AbstractFamily]]
"""Gives the family that has a name."""

_GAINS = ("prior_gain", "posterior_gain", "tolerance")


def _encode_family(family: Any) -> Tree:
    """Its arrays by name. A family that holds others has them as `parts`, each with the name of its class."""
    if isinstance(family, Product | Independent):
        parts = family.parts if isinstance(family, Product) else [family.channels]
        return {
            "parts": numbered([{"family": type(p).__name__, "emission": _encode_family(p)} for p in parts])
        }
    fields = {field.name: getattr(family, field.name) for field in dataclasses.fields(family)}
    arrays = all(isinstance(value, jax.Array | np.ndarray) for value in fields.values())
    if not arrays and not isinstance(family, InverseGamma):
        raise TypeError(f"{type(family).__name__} cannot be saved, because not all of its fields are arrays.")
    return fields


def _numbers(array: Any) -> np.ndarray:
    array = np.asarray(array)
    if array.dtype.kind not in "biuf":
        raise ValueError(f"an array holds {array.dtype}")
    return array


def _placed(array: Any) -> Any:
    return on_host_unrounded(_numbers(array))


def _assembled(kind: type[Module], arrays: Tree, **others: Any) -> Module:
    """A module with exactly these fields. Its constructor would convert them."""
    module = object.__new__(kind)
    fields = {name: _placed(array) for name, array in arrays.items()} | others
    for field in dataclasses.fields(kind):  # type: ignore[arg-type]
        object.__setattr__(module, field.name, fields[field.name])
    return module


def encode_traces(traces: Traces) -> Tree:
    """The arrays are padded or end to end, as the traces hold them."""
    arrays = {
        name: array.flat if isinstance(array, Ragged) else array for name, array in traces._arrays.items()
    }
    arrays["lengths"] = traces.lengths
    words = {"names": list(traces.names), "label": traces.label} | encode_notes(traces.notes)
    words |= {"metadata": [json.dumps(traces.metadata)]} if traces.metadata else {}
    return jax.device_get(arrays) | words | {"dt": traces.dt, "frame_times": traces.frame_times}


def _decode_arrays(tree: Tree) -> dict[str, Any]:
    """The arrays of traces that have an entry for each frame."""
    shape = tree["mask"].shape
    lengths = _numbers(tree["lengths"])
    stored = {name: _numbers(tree[name]) for name in ("values", "mask", *CHANNELS) if name in tree}
    require({array.shape[: len(shape)] for array in stored.values()} == {shape}, "traces")
    require(lengths.ndim == 1 and np.all(lengths >= 0), "traces")
    if len(shape) == 1:
        require(lengths.sum() == shape[0], "traces")
        arrays = {name: Ragged(array, lengths) for name, array in stored.items()}
    else:
        require(len(lengths) == shape[0] and np.all(lengths <= shape[1]), "traces")
        arrays = {name: _placed(array) for name, array in stored.items()}
    return dict.fromkeys(CHANNELS) | arrays


def decode_traces(tree: Tree, version: int) -> Traces:
    """The inverse of `encode_traces`, for a file of any version."""
    arrays = _decode_arrays(tree)
    size = len(tree["lengths"])
    names = tuple(tree["names"])
    require(len(names) in (0, size) and tree.get("dt", 1) > 0, "traces")
    dt = float(tree["dt"]) if "dt" in tree else None
    times = tree.get("frame_times")
    require(times is None or (times.shape == (size,) and times.min() == dt), "frame times")
    metadata = json.loads(tree.get("metadata", ["{}"])[0])
    require(all(len(values) == size for values in metadata.values()), "metadata and traces")
    # Before version 3, only its name said where a trace was cut.
    if version < 3 and any(firsts := [split_name(name)[1] for name in names]):
        metadata[CUT_AT] = firsts
    return Traces._unchecked(
        lengths=_placed(tree["lengths"]),
        dt=dt,
        names=names,
        notes=decode_notes(tree),
        label=tree["label"],
        frame_times=times,
        partial=tree["values"].ndim == tree["mask"].ndim + 1 and bool(np.isnan(tree["values"]).any()),
        _metadata=tuple((name, tuple(values)) for name, values in metadata.items()),
        _arrays=arrays,
    )


def _encode_distribution(distribution: HMMDistribution) -> Tree:
    outliers = distribution.outliers
    return jax.device_get(
        {
            "initial": distribution.initial.concentration,
            "transition": distribution.transition.concentration,
            "emission": _encode_family(distribution.emission),
            "outliers": outliers
            and {"shares": outliers.shares.concentration, "centre": outliers.centre, "width": outliers.width},
            "noise_shape": distribution.noise_shape and _encode_family(distribution.noise_shape),
            "clipping": distribution.clipping,
        }
    )


def _decode_family(name: str, tree: Tree, find: Finder) -> Any:
    kind = find(name)
    if kind is Product or kind is Independent:
        return kind(
            *(_decode_family(part["family"], part["emission"], find) for part in in_order(tree["parts"]))
        )
    if kind is InverseGamma:
        return _assembled(kind, tree, dimensions=int(tree["dimensions"]) if "dimensions" in tree else None)
    return _assembled(kind, tree)


def _decode_distribution(tree: Tree, family: str, find: Finder, **model: Any) -> HMMDistribution:
    def dirichlet(array: np.ndarray) -> Dirichlet:
        return _assembled(Dirichlet, {"concentration": array})

    outliers = tree.get("outliers")
    if outliers is not None:
        outliers = Outliers(
            dirichlet(outliers["shares"]), _placed(outliers["centre"]), _placed(outliers["width"])
        )
    chain = dirichlet(tree["initial"]), dirichlet(tree["transition"])
    shape = _assembled(NoiseShape, tree["noise_shape"]) if "noise_shape" in tree else None
    emission = _decode_family(family, tree["emission"], find)
    clipping = _placed(tree["clipping"]) if "clipping" in tree else None
    return HMMDistribution(*chain, emission, outliers=outliers, noise_shape=shape, clipping=clipping, **model)


def encode_scheme(scheme: Scheme) -> Tree:
    return {"levels": np.array(scheme.levels), "allowed": scheme.allowed}


def encode_fit(fit: Fit) -> Tree:
    """All but its traces."""
    check, scheme = fit.gradient_check, fit.scheme
    groups = list(fit.groups.values()) if len(fit.groups) < len(fit.populations) else []
    return {
        "model": fit.model,
        "family": type(fit.prior.emission).__name__,
        "blur": fit.prior.blur,
        "exposure": fit.prior.exposure,
        "state_levels": fit.prior.level_index,
        "scheme": scheme and encode_scheme(scheme),
        "prior": _encode_distribution(fit.prior),
        "posterior": _encode_distribution(fit.posterior),
        "ensemble": encode_population(fit.ensemble),
        "populations": numbered(list(map(encode_population, fit.populations))),
        "grouped": bool(fit.groups),
        "groups": numbered(list(map(encode_population, groups))) if groups else None,
        "sampling": fit._sampling and encode_sampling(fit._sampling),
        "dependence": fit._dependence and encode_dependence(fit._dependence),
        "instrument": fit._instrument and encode_instrument(fit._instrument),
        "static": fit._static and encode_static(fit._static),
        "memberships": fit.memberships,
        "elbo": fit.elbo,
        "num_parameters": fit.num_parameters,
        "history": fit.history,
        "status": str(fit.status),
        "gradient_check": {
            "prior": _encode_distribution(check.prior),
            "posterior": _encode_distribution(check.posterior),
            **{name: np.asarray(getattr(check, name)) for name in _GAINS},
        },
        **encode_notes(fit.notes),
    }


def decode_fit(tree: Tree, traces: Traces, find: Finder, module: Any = None) -> Fit:
    """`module` has the form of a global fit's own."""
    size = len(tree["state_levels"])
    if size > MAX_STATES:
        raise ValueError(f"it has {size} states, and the limit is {MAX_STATES}")

    def distribution(part: Tree) -> HMMDistribution:
        blur = {"blur": bool(tree["blur"]), "exposure": float(tree.get("exposure", 1))}
        return _decode_distribution(part, tree["family"], find, state_levels=tree["state_levels"], **blur)

    scheme = Scheme(**tree["scheme"]) if "scheme" in tree else None
    allowed = scheme.allowed if scheme else np.ones((size, size), bool)
    posterior = distribution(tree["posterior"])
    check = tree["gradient_check"]
    require(posterior.batch_shape == (len(traces),), "posteriors and traces")
    require(posterior.emission.frame_shape == traces._shape[2:], "emissions and frames")
    limits = LevelRange.of(posterior.emission, traces)
    [ensemble], populations, groups = (
        [decode_population(each, traces.dt, allowed, posterior.level_index, limits) for each in trees]
        for trees in ([tree["ensemble"]], in_order(tree["populations"]), in_order(tree.get("groups", {})))
    )
    everyone = [ensemble, *populations, *groups]
    refined = "sampling" in tree
    require(len({each._errors is None for each in everyone}) == 1, "errors")
    require(all((each._draws is not None) == refined for each in everyone), "draws")
    require(tree["memberships"].shape == (len(traces), len(populations)), "memberships and traces")
    require(tree["model"] in ("hierarchical", "fixed prior", "shared"), "model and version")
    notes = decode_notes(tree)
    if (
        "ensemble_matrix" not in tree["ensemble"]["states"]
        and tree["model"] == "hierarchical"
        and "dependence" not in tree
    ):
        statement = "An earlier version saved this fit, so its rates and lifetimes are means over molecules."
        notes += (Note("assumption", statement),)
    return Fit(
        traces=traces,
        model=tree["model"],
        scheme=scheme,
        prior=distribution(tree["prior"]),
        posterior=posterior,
        ensemble=ensemble,
        populations=tuple(populations),
        groups={population.name: population for population in groups or populations}
        if tree["grouped"]
        else {},
        memberships=tree["memberships"],
        elbo=float(tree["elbo"]),
        num_parameters=int(tree["num_parameters"]),
        history=tree["history"],
        status={str(status): status for status in Status}[tree["status"]],
        gradient_check=GradientCheck(
            prior=distribution(check["prior"]),
            posterior=distribution(check["posterior"]),
            **{name: check[name] for name in _GAINS},
            fixed_prior=tree["model"] == "fixed prior"
            or (tree["model"] == "shared" and "dependence" not in tree),
        ),
        notes=notes,
        _instrument=decode_instrument(tree["instrument"], traces) if "instrument" in tree else None,
        _static=decode_static(tree["static"], traces) if "static" in tree else None,
        _sampling=decode_sampling(tree["sampling"], len(traces), ensemble.states) if refined else None,
        _dependence=decode_dependence(tree["dependence"], traces, size, module)
        if "dependence" in tree
        else None,
    )
