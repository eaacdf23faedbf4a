"""What a `Selection` holds besides its fits, as a tree of arrays, and back."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from hbjax.fitting import Fit
from hbjax.fitting.selection import compare, of_discovery
from hbjax.io.encoding import encode_scheme
from hbjax.kinetics import Scheme
from hbjax.results import Findings, LevelTrial, SchemeTrial
from hbjax.support.files.hdf5 import Tree, in_order, numbered
from hbjax.support.selection import Selection


def _encode_findings(findings: Findings) -> Tree:
    return {
        "discrete": findings.discrete,
        "account": list(findings.account),
        "notes": list(findings.notes),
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
        bool(tree["discrete"]), tuple(tree["account"]), tuple(levels), tuple(schemes), tuple(tree["notes"])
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
    best, ties, remarks = int(choice["best"]), tuple(choice["ties"].tolist()), tuple(choice["remarks"])
    if not {best, *ties} <= set(range(len(fits))) or len(remarks) != len(fits):
        raise ValueError("its fits and the choice among them do not fit together")
    found = (
        of_discovery(fits, _decode_findings(choice["findings"])) if "findings" in choice else compare(fits)
    )
    return dataclasses.replace(found, _place=best, _tied=ties, _remarks=remarks)
