"""What a global fit adds to a `Fit`, as a tree of arrays, and back. It holds no code."""

import dataclasses
import json
from typing import Any

import equinox as eqx
import jax
import numpy as np

from hbjax.ensemble import Traces
from hbjax.io.populations import decode_errors, encode_errors, require
from hbjax.kinetics.laws import Feature, Term
from hbjax.kinetics.miscounts import DoubleJumps
from hbjax.kinetics.rate_table import RateTable
from hbjax.numerics import Interval
from hbjax.results.dependence import Conditions, Covariates, Dependence, LawSource, ModuleSource
from hbjax.results.errors import Coefficient
from hbjax.support.files.hdf5 import Tree, in_order, numbered

_TABLE_ARRAYS = "given", "effects", "jumps", "origin", "directions"
_LAW_NUMBERS = "values", "nuisance", "seconds"


class OtherModuleError(TypeError):
    """The module that was given to `hb.load` is not of the form that was fitted."""


def _encode_covariates(covariates: Covariates) -> Tree:
    return {"names": list(covariates), "values": numbered(list(covariates.values()))}


def _decode_covariates(tree: Tree) -> Covariates:
    return dict(zip(tree["names"], map(np.asarray, in_order(tree["values"])), strict=True))


def _encode_laws(source: LawSource) -> Tree:
    table = source.table
    form: Tree = {"features": table.features, "terms": table.terms, "domains": table.domains}
    form |= {"num_units": table.num_units} if table.num_units else {}
    arrays = {name: getattr(table, name) for name in _TABLE_ARRAYS}
    fitted = {name: getattr(source, name) for name in _LAW_NUMBERS}
    return {"form": [json.dumps(form)], "description": list(table.description), **arrays, **fitted}


def _decode_laws(tree: Tree, num_states: int, double_jumps: DoubleJumps | None) -> LawSource:
    form = json.loads(tree["form"][0])
    table = RateTable(
        features=tuple(Feature(*feature) for feature in form["features"]),
        terms=tuple(Term(Feature(*feature), *rest) for feature, *rest in form["terms"]),
        domains=dict(form["domains"]),
        description=tuple(tree["description"]),
        num_units=form.get("num_units"),
        **{name: tree[name] for name in _TABLE_ARRAYS},
    )
    shape = num_states, num_states, len(table.features), len(tree["values"])
    require(
        (table.effects.shape, table.given.shape, table.jumps.shape) == (shape, shape[:3], shape[:2]), "laws"
    )
    return LawSource(table, tree["values"], tree["nuisance"], tree["seconds"], double_jumps)


def _decode_module(tree: Tree, like: Any, double_jumps: DoubleJumps | None) -> ModuleSource:
    arrays = tuple(map(np.asarray, in_order(tree["arrays"])))
    module = None
    if like is not None:
        template, rest = eqx.partition(like, eqx.is_array)
        leaves, structure = jax.tree.flatten(template)
        shapes = [[np.shape(leaf) for leaf in listed] for listed in (leaves, arrays)]
        if type(like).__name__ != tree["name"] or shapes[0] != shapes[1]:
            raise OtherModuleError(
                f"its model is a {tree['name']} with arrays of shapes {shapes[1]}, but model= is a "
                f"{type(like).__name__} with {shapes[0]}. Build it as it was built for the fit."
            )
        module = eqx.combine(jax.tree.unflatten(structure, jax.device_put(arrays)), rest)
    return ModuleSource(module, tree["name"], arrays, tuple(tree["needs"]), bool(tree["bare"]), double_jumps)


def encode_dependence(dependence: Dependence) -> Tree:
    source = dependence.sources[0]
    conditions = dependence.conditions
    if isinstance(source, LawSource):
        # The populations have the same laws, and differ only in their numbers.
        further = [{name: getattr(each, name) for name in _LAW_NUMBERS} for each in dependence.sources[1:]]
        fitted = {"laws": _encode_laws(source), "further_laws": numbered(further) if further else None}
    else:
        words = {"name": source.name, "needs": list(source.needs), "bare": source.bare}
        fitted = {"module": {**words, "arrays": numbered(list(source.arrays))}}
    return {
        "covariates": _encode_covariates(dependence.covariates),
        "reference": _encode_covariates(dependence.reference),
        **fitted,
        "double_jumps": source.double_jumps and source.double_jumps._asdict(),
        "errors": encode_errors(dependence.errors),
        "coefficients": numbered([each._asdict() for each in dependence.coefficients]),
        "conditions": conditions
        and {
            "covariates": _encode_covariates(conditions.covariates),
            "fitted": conditions.fitted,
            **vars(conditions.own),
        },
        "exact_blur": dependence.exact_blur,
        "steps": dependence.steps,
    }


def decode_dependence(tree: Tree, traces: Traces, num_states: int, module: Any) -> Dependence:
    """`module` has the form of the fit's own, if it had one and that is at hand."""
    jumps = DoubleJumps(**tree["double_jumps"]) if "double_jumps" in tree else None
    source = (
        _decode_laws(tree["laws"], num_states, jumps)
        if "laws" in tree
        else _decode_module(tree["module"], module, jumps)
    )
    further = [dataclasses.replace(source, **numbers) for numbers in in_order(tree.get("further_laws", {}))]
    covariates = _decode_covariates(tree["covariates"])
    errors = decode_errors(tree["errors"])
    coefficients = tuple(
        Coefficient(**fields | {"value": np.asarray(fields["value"])})
        for fields in in_order(tree["coefficients"])
    )
    steps = tree.get("steps")
    conditions = tree.get("conditions")
    require(all(len(values) == len(traces) for values in covariates.values()), "covariates and traces")
    require(
        all(each.jacobian.shape == (*each.value.shape, errors.model.shape[1]) for each in coefficients),
        "coefficients",
    )
    require(
        steps is None or steps.shape == (len(traces), np.max(traces.lengths), num_states, num_states), "steps"
    )
    if conditions is not None:
        own_rates = Interval(*(conditions[name] for name in ("value", "lower", "upper")))
        conditions = Conditions(_decode_covariates(conditions["covariates"]), conditions["fitted"], own_rates)
    reference = _decode_covariates(tree["reference"])
    return Dependence(
        covariates,
        reference,
        (source, *further),
        errors,
        coefficients,
        conditions,
        bool(tree["exact_blur"]),
        steps,
    )
