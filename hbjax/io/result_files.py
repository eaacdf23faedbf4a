"""Telling hbjax's results from a user's data, so that neither is ever taken for the other.

A result is known by its name together with the words that it begins with. Those outlast a spreadsheet that
saves a table again with other separators, and they are the same in every release.
"""

import re
from collections.abc import Iterable
from pathlib import Path

from hbjax.support.files.atomic import check_target
from hbjax.support.files.source import Source

_BEGINNINGS = {
    "states.csv": r"population state used |state diffusion diffusion_lower ",
    "rates.csv": r"population from_state to_state ",
    "level_rates.csv": r"population from_level to_level ",
    "contrasts.csv": r"group against of as ",
    "traces.csv": r"trace name frames missing ",
    "paths.csv": r"trace name frame .*state level",
    "dwells.csv": r"trace name state start frames ",
    "tracks.csv": r"track name spots (state|jumps_0) ",
    "coefficients.csv": r"name value value_lower ",
    "conditions.csv": r".*from_state to_state fitted own ",
    "summary.json": r"model .*num_states ",
    "fit.h5": r"HDF .*hbjax",
    "report.html": r"DOCTYPE html .*default src none img src data ",
    "jumps.png": r"PNG ",
}
"""Each file that a folder of results may hold, and a pattern for its first words."""

_HEAD = 2**13
"""The bytes of a file that are looked at."""


def is_result(source: Source) -> bool:
    """Whether hbjax wrote this file into a folder of results."""
    if source.name not in _BEGINNINGS:
        return False
    words = b" ".join(re.findall(rb"\w+", source.read(_HEAD))).decode() + " "
    return re.match(_BEGINNINGS[source.name], words) is not None


def results_in(folder: Path) -> list[Path]:
    """The files of an earlier result."""
    paths = (folder / name for name in _BEGINNINGS)
    return [path for path in paths if path.is_file() and is_result(Source(path))]


def check_tables(targets: Iterable[Path], overwrite: bool) -> None:
    """Refuse to put a table of results in place of a user's numbers, whatever `overwrite` says.

    hbjax chooses these names, and a user's own data may well be called traces.csv or tracks.csv.
    """
    targets = list(targets)
    for source in (Source(target) for target in targets if target.is_file()):
        if not is_result(source) and re.search(rb"\d", source.read(_HEAD)):
            cause = f"{source} holds data and is no result of hbjax, so it is not replaced."
            raise FileExistsError(f"{cause} Choose another folder.")
    for target in targets:
        check_target(target, overwrite)
