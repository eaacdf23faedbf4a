"""Names and defaults that the command line needs before it imports JAX."""

LAYOUTS = ("long", "stacked", "wide", "unstacked", "rows", "blocks", "sf-tracer")
"""The formats that say how any table or matrix is arranged."""

FORMATS = (
    *LAYOUTS,
    *(
        "deepfret",
        "mash",
        "numpy",
        "matlab",
        "vbfret",
        "ebfret",
        "smd",
        "openfret",
        "hdf5",
        "halab",
        "spartan",
        "deeplasi",
        "imscroll",
        "netcdf",
        "json",
        "abf",
        "tdms",
    ),
)

FRET_RANGE = (-0.5, 1.5)
"""Noise takes a ratio a little outside 0 to 1. Beyond this range, the dyes are dark."""

CHOICES_FORMAT = "hbjax choices"
"""What marks the file that the report downloads."""
