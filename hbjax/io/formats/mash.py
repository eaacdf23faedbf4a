"""MASH-FRET's projects, which are MATLAB files."""

import math
from typing import Any

import numpy as np

from hbjax.io.containers.shapes import molecule
from hbjax.io.containers.tree import Tree
from hbjax.support.files.errors import FileError
from hbjax.support.files.source import Source
from hbjax.support.text import count
from hbjax.tables.clocks import FrameTime
from hbjax.tables.recording import Contents, extent


def is_project(tree: Tree) -> bool:
    return "intensities" in tree and "nb_channel" in tree


def _get(tree: Tree, name: str, default: Any = None) -> Any:
    return (
        tree[name].load() if name in tree and tree[name].size and tree[name].kind != "unreadable" else default
    )


def _conditions(variables: dict[str, Any]) -> dict[str, Any]:
    """The experiment's parameters are rows of a name, a value and a unit."""
    rows = np.atleast_2d(np.asarray(variables.get("exp_parameters", []), object))
    return {str(row[0]): row[1] for row in rows if len(row) == 3 and isinstance(row[1], int | float)}


def _tags(tree: Tree, num_molecules: int) -> list[str | None]:
    names = np.ravel(_get(tree, "molTagNames", []))
    tags = np.asarray(_get(tree, "molTag", []))
    if tags.size != len(names) * num_molecules or not tags.size:
        return [None] * num_molecules
    return [", ".join(names[has_tag > 0]) or None for has_tag in tags.reshape(num_molecules, -1)]


def read_project(source: Source, tree: Tree, variables: dict[str, Any]) -> Contents:
    """`intensities` is frames by each molecule's channels by lasers. The first FRET pair is read."""
    num_channels = int(_get(tree, "nb_channel"))
    raw = np.asarray(_get(tree, "intensities"), float)
    lasers = np.ravel(_get(tree, "excitations", [0]))
    if raw.size % (len(raw) * num_channels * len(lasers)):
        raise FileError(
            source, "its intensities do not divide into its channels and lasers. Export the traces as text."
        )
    values = raw.reshape(len(raw), -1, num_channels, len(lasers))
    included = np.flatnonzero(np.ravel(_get(tree, "coord_incl", np.ones(values.shape[1]))))
    step = _get(tree, "sampling_time", _get(tree, "frame_rate"))  # Older projects call the frame time a rate.
    # The corrected intensities and the selected frames are those after any re-sampling.
    binned_step = _get(tree, "resampling_time", step)
    kept = np.reshape(_get(tree, "bool_intensities", np.ones(values.shape[:2])), (-1, values.shape[1])) > 0
    corrected = np.asarray(_get(tree, "intensities_crossCorr", []), float)
    binned_shape = len(kept), *values.shape[1:]
    # MASH-FRET corrects a molecule only when it is looked at, and leaves NaN for the others.
    is_complete = corrected.size == math.prod(binned_shape)
    if is_complete and not np.isnan(corrected.reshape(binned_shape)[:, included]).all(0).any():
        values = corrected.reshape(binned_shape)
        step = binned_step
        notes = ["MASH-FRET's corrections of background and crosstalk apply, but not its gamma."]
    else:
        notes = [f"{source.name}: not every molecule was processed, so all are raw, with their background."]
        if len(kept) != len(values):
            bins = ((np.arange(len(values)) + 0.5) * step / binned_step).astype(int)
            kept = np.pad(kept, [(0, 1), (0, 0)])[np.minimum(bins, len(kept))]

    pairs = np.reshape(_get(tree, "FRET", [1, 2] if num_channels > 1 else []), (-1, 2)).astype(int) - 1
    own_lasers = np.ravel(_get(tree, "chanExc", np.zeros(num_channels)))
    laser_of = [np.flatnonzero(lasers == wavelength) for wavelength in own_lasers]
    donor, acceptor = pairs[0] if len(pairs) else (0, None)
    laser = laser_of[donor][0] if len(laser_of[donor]) else 0
    places = (
        {"signal": (0, laser)}
        if acceptor is None
        else {"donor": (donor, laser), "acceptor": (acceptor, laser)}
    )
    if acceptor is not None and len(laser_of[acceptor]) and laser_of[acceptor][0] != laser:
        places["alex"] = acceptor, laser_of[acceptor][0]
    if num_channels > 2:
        notes.append(f"Not used: {count(num_channels - 2, 'further channel')} of {source.name}.")

    values = np.where(kept[..., None, None], values, np.nan)  # Within a trace, these are blinks.
    recordings = []
    for n in included:
        frames = slice(int(np.argmax(kept[:, n])), extent(kept[:, n]))
        series = {role: values[frames, n, channel, laser] for role, (channel, laser) in places.items()}
        recordings.append(molecule(str(source), f"{source.name}:{n + 1}", series))
    if cut := kept.size - sum(map(len, recordings)):
        notes.append(f"{source.name}: left out {count(cut, 'frame')} that the project deselects or crops.")
    if (blinks := sum(map(len, recordings)) - int(kept[:, included].sum())) > 0:
        notes.append(f"Treated as missing: {count(blinks, 'frame')} that {source.name} marks as blinks.")
    tags = _tags(tree, values.shape[1])
    contents = Contents(
        "mash",
        recordings,
        ", ".join(f"{role} = channel {place[0] + 1}" for role, place in places.items()),
        tuple(notes),
    )
    contents = contents.described(_conditions(variables)).each_described(
        {"tags": [tags[n] for n in included]}
    )
    return contents.timed(FrameTime(None if step is None else float(step) * len(lasers), 1.0))
