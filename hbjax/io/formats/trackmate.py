"""TrackMate's XML, as a table of spots: its export of tracks, and its whole session."""

from xml.parsers import expat

import numpy as np

from hbjax.support.files.errors import FileError, OtherFileError
from hbjax.support.files.limits import check_frames, check_nesting
from hbjax.support.files.source import Source
from hbjax.tables.table import Table


class _Collector:
    """Keeps the few elements that matter as they stream past, so that no tree of the file is built."""

    def __init__(self, source: Source) -> None:
        self.source, self.depth, self.track = source, 0, -1.0
        self.settings: dict[str, str] = {}
        self.spots: list[list[float]] = []
        self.rows: dict[str, int] = {}
        self.visible: set[float] | None = None

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        self.depth += 1
        check_nesting(self.source, self.depth)
        if tag in ("Tracks", "Model", "ImageData"):
            self.settings |= {name.lower(): value for name, value in attributes.items()}
        elif tag == "particle":
            self.track += 1
        elif tag == "detection":
            self.add(self.track, attributes["t"], attributes["x"], attributes["y"], attributes.get("z", 0))
        elif tag == "Spot":
            self.rows[attributes["ID"]] = len(self.spots)
            self.add(
                np.nan,
                attributes["FRAME"],
                attributes["POSITION_X"],
                attributes["POSITION_Y"],
                attributes.get("POSITION_Z", 0),
            )
        elif tag == "Track":
            self.track = float(attributes["TRACK_ID"])
        elif tag == "Edge":
            for end in ("SPOT_SOURCE_ID", "SPOT_TARGET_ID"):
                self.spots[self.rows[attributes[end]]][0] = self.track
        elif tag == "FilteredTracks":
            self.visible = set()
        elif tag == "TrackID" and self.visible is not None:
            self.visible.add(float(attributes["TRACK_ID"]))

    def add(self, *row: float | str) -> None:
        check_frames(self.source, len(self.spots), len(row))
        self.spots.append(list(map(float, row)))

    def end(self, _: str) -> None:
        self.depth -= 1

    def refuse_declarations(self, *_: object) -> None:
        raise FileError(
            self.source, "this XML declares a document type, whose entities are not expanded. Remove that."
        )


def spots_of_xml(source: Source) -> Table:
    collector = _Collector(source)
    parser = expat.ParserCreate()
    parser.StartElementHandler, parser.EndElementHandler = collector.start, collector.end
    parser.StartDoctypeDeclHandler = collector.refuse_declarations
    with source.open() as stream:
        parser.ParseFile(stream)
    if not collector.spots:
        raise OtherFileError(
            source, "this is not a table, nor XML with TrackMate's spots. Export the tracks as CSV."
        )
    rows = np.array(collector.spots)
    settings = collector.settings
    notes = []
    tracks = rows[:, 0]
    shown = np.isnan(tracks) | np.isin(
        tracks, tracks if collector.visible is None else list(collector.visible)
    )
    if not shown.all():
        rows = rows[shown]
        notes.append(f"{source.name}: left out the tracks that TrackMate's filters hide.")
    length = settings.get("spaceunits", settings.get("spatialunits", "pixel"))
    step = float(settings.get("frameinterval", settings.get("timeinterval", "nan")))
    header = (
        "track",
        "frame",
        *(f"{axis} ({length})" for axis in "xyz"),
        f"time ({settings.get('timeunits', '')})",
    )
    return Table(str(source), source.name, np.c_[rows, rows[:, 1] * step], header, notes=tuple(notes))
