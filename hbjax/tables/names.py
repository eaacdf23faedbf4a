"""What the name of a column or of an array says that it holds."""

import fnmatch
import functools
import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

_SECONDS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("ms", "msec", "milliseconds"), 1e-3),
    **dict.fromkeys(("us", "\N{GREEK SMALL LETTER MU}s", "usec", "microseconds"), 1e-6),
    **{"ns": 1e-9, "min": 60.0, "minutes": 60.0, "h": 3600.0},
}
_NAMES = {
    "id": "id, trace, molecule, mol, particle, track, trajectory, spot, name, trace name, molecule name",
    "time": "t, time, times, timestamp, timestamps, time stamp, datetime, date time, zeit",
    "frame": "frame, frames",
    "donor": "donor, don, d, dd, idd, cy 3, green, d d, d dexc, dem dexc, demdexc, d dexc rw",
    "acceptor": "acceptor, acc, a, da, ia, ida, cy 5, red, a d, a dexc, aem dexc, aemdexc, a dexc rw",
    "alex": "alex, aa, iaa, a a, a aexc, aem aexc, aemaexc, a aexc rw, acceptor alex",
    "fret": "fret, e, fret e, e fret, efret, efficiency, fret efficiency, e app, eapp, proximity ratio",
    "signal": "signal, value, values, observation, intensity, int, counts, force, extension, current",
    "unused": ", index, unnamed",
}
_ROLES = {name: role for role, names in _NAMES.items() for name in names.split(", ")}
_FILLERS = {
    "i",
    "in",
    "at",
    "nm",
    "au",
    "u",
    "intensity",
    "int",
    "counts",
    "signal",
    "channel",
    "number",
    "no",
}
_OWNERS = {"id", "trace", "molecule", "mol"}
_MOVIES = {"movie", "video", "file", "filename", "fov", "field", "cell", "experiment", "dataset", "sample"}
_MOVIES |= {"source", "acquisition", "replicate", "condition", "well"}
_QUALIFIERS = {"id", "index", "idx", "name", "number", "no", "nr", "of", "view", "path"}
_STATES = {"state", "states", "phase", "step", "steps", "stage", "level", "label", "class", "cycle", "fit"}
_STATES |= {"segment", "condition", "stimulus", "viterbi", "path", "bleached", "flag", "valid", "mask"}
_SIGNAL_KINDS = {"channel", "ch", "colour", "color", "dye", "laser", "excitation", "variable", "detector"}

_FRAME_TIME = re.compile(
    r"(?P<kind>dt|frame ?(time|interval|duration)|(exposure|integration|sampling|bin) ?(time|interval|width)"
    r"|exposure|time ?step)( (in )?(?P<unit>\w{1,12}))?"
)
_FRAME_RATE = re.compile(r"fps|(frame|sampl(e|ing)) ?(rate|freq(uency)?)( (hz|fps))?")


class Meaning(NamedTuple):
    """What a name says.

    Attributes:
        role: one of `options.ROLES`, "unused" for a row counter, or None.
        exact: False if the name goes on with words that may change its sense, as in "donor background".
        stem: the name without its numbers, if it has any.
        seconds: the length of the unit of time that it names.
    """

    role: str | None
    exact: bool = True
    stem: str | None = None
    seconds: float | None = None


def _words(text: str) -> list[str]:
    return re.findall(r"[^\W\d_]+|\d+", text.casefold())


@functools.lru_cache(4096)
def meaning(name: str) -> Meaning:
    everything = _words(name)
    words = _words(re.sub(r"\(.*?\)|\[.*?\]", " ", name))
    seconds = next((_SECONDS[word] for word in everything[::-1] if word in _SECONDS), None)
    letters = [word for word in words if not word.isdigit()]
    stem = " ".join(letters) if letters != words else None
    if len(words) > 1 and words[0] in ("t", "time"):
        letters = [word for word in letters if word not in _SECONDS]
    plain = [word for word in letters if word not in _FILLERS]
    bare = [word for word in plain if word not in _OWNERS]
    for form in (words, letters, plain, bare):
        role = _ROLES.get(" ".join(form)) if form or not words else None
        if role == "id" and stem is not None:  # "trace 7" is a trace, not a column of ids.
            break
        if role is not None:
            counts_frames = role == "time" and _ROLES.get(everything[-1]) == "frame"
            return Meaning("frame" if counts_frames else role, True, stem, seconds)
    if stem is None and plain and not bare:
        return Meaning("id")
    first = bare[0] if bare else ""
    return Meaning(
        first if first in ("time", "frame", "donor", "acceptor", "fret") else None, False, stem, seconds
    )


def is_known(name: str) -> bool:
    return meaning(name).role not in (None, "unused")


def pattern(name: str) -> str:
    """The name with * for its numbers, which all the members of a numbered series share."""
    return re.sub(r"(?i)(cy[ _]?\d)|\d+", lambda match: match[1] or "*", name)


def matching(wanted: str, names: Iterable[str]) -> list[str]:
    """The names that equal `wanted` in all but their case. A * in it stands for any text."""
    escaped = unicodedata.normalize("NFC", wanted).casefold().replace("[", "[[]").replace("?", "[?]")
    return [name for name in names if fnmatch.fnmatchcase(name.casefold(), escaped)]


def names_a_channel(name: str) -> bool:
    """Whether it is such as "ch1" or "chanA"."""
    return re.fullmatch(r"(?i)(ch|chan|channel|i|int|intensity)[ _]?(\d+|[ab])\W*(\(.*\))?", name) is not None


def names_a_background(name: str) -> bool:
    """Whether it is such as "BGND1" or "bg ch2"."""
    return not {"bg", "bgd", "bgnd", "bkg", "bkgd", "background"}.isdisjoint(_words(name))


def names_a_kind_of_signal(name: str) -> bool:
    """Whether its values say what each row measures, and so do not tell molecules apart."""
    return not _SIGNAL_KINDS.isdisjoint(_words(name))


class Timing(NamedTuple):
    """What the name of one number says of the frame time.

    Attributes:
        is_rate: the number is frames per second.
        is_exposure: it may be shorter than the time between frames.
        seconds: the length of its unit, if it names one.
        has_other_unit: it ends in a word that is no unit of time.
    """

    is_rate: bool
    is_exposure: bool
    seconds: float | None
    has_other_unit: bool = False


def timing(name: str) -> Timing | None:
    """None unless the name is such as "dt (ms)", "exposure_time" or "fps"."""
    words = " ".join(re.findall(r"[^\W_]+", name.casefold()))
    if _FRAME_RATE.fullmatch(words):
        return Timing(True, False, 1.0)
    if (match := _FRAME_TIME.fullmatch(words)) is None:
        return None
    seconds = _SECONDS.get(match["unit"])
    is_exposure = match["kind"].startswith(("exposure", "integration"))
    return Timing(False, is_exposure, seconds, match["unit"] is not None and seconds is None)


def names_a_movie(name: str) -> bool:
    """Whether it tells recordings apart, in each of which the ids may begin again."""
    return not _MOVIES.isdisjoint(words := _words(name)) and set(words) <= _MOVIES | _QUALIFIERS


def names_a_state(name: str) -> bool:
    """Whether it says what a trace is doing, and so is no id, however its values run."""
    return not _STATES.isdisjoint(_words(name))


def is_unit_row(cells: list[str]) -> bool:
    """Whether a row under the header gives units, as Origin writes it."""
    units = [cell.strip("()[] ").casefold() for cell in cells]
    bracketed = all(cell.startswith(("(", "[")) for cell in cells if cell)
    known = any(unit in _SECONDS or unit in ("-", "a.u.", "au", "unit", "units") for unit in units)
    return (bracketed or known) and not any(meaning(cell).role in ("time", "donor", "fret") for cell in cells)
