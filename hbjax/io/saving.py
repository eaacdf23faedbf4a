"""`hb.save` and `hb.load`: one HDF5 file for a fit or a selection."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hbjax import families
from hbjax.ensemble import Traces
from hbjax.ensemble.traces import observed_values
from hbjax.families import AbstractEmission
from hbjax.fitting import Fit
from hbjax.io import encoding
from hbjax.io.dependence import OtherModuleError
from hbjax.io.encoding import encode_scheme
from hbjax.io.populations import decode_notes, encode_notes
from hbjax.io.reading import check_not_input
from hbjax.kinetics import Scheme
from hbjax.results import Findings, LevelTrial, SchemeTrial
from hbjax.selection.comparison import Result, best_of, compare, of_discovery
from hbjax.support.files import hdf5
from hbjax.support.files.atomic import PathLike, check_path, check_target
from hbjax.support.files.errors import FileError
from hbjax.support.files.hdf5 import Tree, in_order, numbered
from hbjax.support.files.source import Source
from hbjax.support.selection import Selection

FORMAT = "hbjax"

VERSION = 6
"""Raise it with any change that an older release would misread, and keep reading every older version."""

FAMILIES = (
    families.NormalGamma,
    families.NormalWishart,
    families.GammaPoisson,
    families.BetaBernoulli,
    families.BetaBinomial,
    families.Dirichlet,
    families.InverseGamma,
    families.Independent,
    families.Product,
    families.Regression,
)
"""A file names its family by the class, so these names cannot change."""


def _same_signal(a: Traces, b: Traces) -> bool:
    first, second = map(observed_values, (a, b))
    return np.array_equal(a.lengths, b.lengths) and np.array_equal(first.flat, second.flat, equal_nan=True)


def save(path: PathLike, result: Result, *, overwrite: bool = False) -> None:
    """Save a fit or a selection, with its traces, to one HDF5 file that `hb.load` opens.

    The file holds no code and no pickle, and appears only once it is whole.

    Args:
        path: the file, such as `"fit.h5"`.
        result: a `Fit`, or a `Selection` of them from `hb.select` or `hb.discover`.
        overwrite: whether to replace a file that exists. If not, that is an error. A file that the
            traces were read from is never replaced.

    Example:
        >>> import hbjax as hb
        >>> fit = hb.fit(hb.examples.traces(), num_states=2)
        >>> hb.save("fit.h5", fit)
        >>> hb.load("fit.h5").num_states
        2
    """
    check_path(path)
    check_not_input(path, best_of(result).traces)
    check_target(path, overwrite)
    fits = result.fits if isinstance(result, Selection) else (result,)
    if any(not _same_signal(fit.traces, fits[0].traces) for fit in fits[1:]):
        raise ValueError(
            "The fits of this selection are of different traces. Save each to a file of its own."
        )
    tree = {
        "format": FORMAT,
        "version": VERSION,
        "kind": "selection" if isinstance(result, Selection) else "fit",
        "traces": encoding.encode_traces(fits[0].traces),
        "fits": hdf5.numbered(list(map(encoding.encode_fit, fits))),
        "choice": encode_choice(result) if isinstance(result, Selection) else None,
    }
    hdf5.write_tree(path, tree, overwrite)


def _family(source: Source, given: Any, name: str) -> type[AbstractEmission]:
    known = *FAMILIES, *(given if isinstance(given, Sequence) else [given])
    family = {kind.__name__: kind for kind in known if isinstance(kind, type)}.get(name)
    if family is None:
        raise FileError(
            source, f"its emission family is {name}. Open it with hb.load(path, emission={name})."
        )
    return family


def load(
    path: PathLike, *, emission: type[AbstractEmission] | Sequence[type] | None = None, model: Any = None
) -> Any:
    """Load a fit or a selection that `hb.save` wrote.

    The file holds no code, so any classes of your own must be given.

    Args:
        path: the file.
        emission: the class of the fit's emission family, or a list of classes, if you wrote it yourself.
        model: for a global fit with a `model`, a module that is built as that one was. Its arrays are
            replaced by the fitted ones. With None, the fit has all its results, but gives none at other
            covariates.

    Returns:
        The `Fit` or the `Selection`, with its traces.

    Example:
        >>> import hbjax as hb
        >>> hb.save("fit.h5", hb.fit(hb.examples.traces(), num_states=2))
        >>> fit = hb.load("fit.h5")
        >>> print(len(fit.traces), fit.means.round(1))
        30 [0.3 0.7]
    """
    source = Source(Path(path).expanduser())
    if not source.path.is_file():
        raise FileNotFoundError(f"{source}: there is no such file. Check the path.")
    with hdf5.opened(source) as file:
        if hdf5.text(file.attrs.get("format")) != FORMAT:
            raise FileError(source, "hb.save did not write this file. For traces, use hb.read.")
        if (version := int(file.attrs["version"])) > VERSION:
            raise FileError(
                source, f"it has format version {version}, and this hbjax reads up to {VERSION}. Upgrade."
            )
        tree = hdf5.read_tree(source, file)
        traces = encoding.decode_traces(tree["traces"], version)
        find = functools.partial(_family, source, emission)
        try:
            fits = [encoding.decode_fit(fit, traces, find, model) for fit in hdf5.in_order(tree["fits"])]
        except OtherModuleError as error:
            raise FileError(source, str(error)) from None
        return decode_selection(fits, tree.get("choice")) if tree["kind"] == "selection" else fits[0]


def _encode_findings(findings: Findings) -> Tree:
    return {
        "discrete": findings.discrete,
        "account": list(findings.account),
        **encode_notes(findings.notes),
        "levels": numbered(list(map(vars, findings.levels))),
        "schemes": numbered(
            [vars(each) | {"scheme": encode_scheme(each.scheme)} for each in findings.schemes]
        ),
    }


def _decode_findings(tree: Tree) -> Findings:
    levels = [
        LevelTrial(int(each["num_levels"]), float(each["criterion"]), float(each["wander"]), each["flaw"])
        for each in in_order(tree["levels"])
    ]
    schemes = [
        SchemeTrial(Scheme(**each["scheme"]), each["rates"], float(each["criterion"]), bool(each["tied"]))
        for each in in_order(tree["schemes"])
    ]
    return Findings(
        bool(tree["discrete"]), tuple(tree["account"]), tuple(levels), tuple(schemes), decode_notes(tree)
    )


def encode_choice(selection: Selection) -> Tree:
    """The choice itself is kept, so that a file says the same whatever rule a later release chooses by."""
    return {
        "best": selection._place,
        "ties": np.array(selection._tied, int),
        "remarks": list(selection._remarks),
        "findings": selection.findings and _encode_findings(selection.findings),
    }


def decode_selection(fits: Sequence[Fit], choice: Tree | None) -> Selection[Fit]:
    """Version 1 has no `choice`. Its best fit has the highest criterion, whether or not its states last."""
    if choice is None:
        return compare(fits, lasting=False)
    best = int(choice["best"])
    ties = tuple(choice["ties"].tolist())
    remarks = tuple(choice["remarks"])
    if not {best, *ties} <= set(range(len(fits))) or len(remarks) != len(fits):
        raise ValueError("its fits and the choice among them do not fit together")
    findings = (
        of_discovery(fits, _decode_findings(choice["findings"])) if "findings" in choice else compare(fits)
    )
    return dataclasses.replace(findings, _place=best, _tied=ties, _remarks=remarks)
