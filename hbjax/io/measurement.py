"""What a fit has learned of its instrument and of its static molecules, as trees of arrays and back."""

import numpy as np

from hbjax.ensemble import Traces
from hbjax.instrument.record import Instrument
from hbjax.io.populations import require
from hbjax.numerics.ragged import Ragged
from hbjax.results.static import Static
from hbjax.support.files.hdf5 import Tree

_BY_FRAME = "signal", "baseline"
_LISTS = "hum", "filter"
_NUMBERS = "log_weight", "offset_spread", "gain_spread", "drift", "memory"


def encode_instrument(instrument: Instrument) -> Tree:
    by_frame = {name: getattr(instrument, name).flat for name in _BY_FRAME}
    return vars(instrument) | by_frame | {name: np.array(getattr(instrument, name), float) for name in _LISTS}


def decode_instrument(tree: Tree, traces: Traces) -> Instrument:
    lengths = np.asarray(traces.lengths)
    require(all(tree[name].shape == (lengths.sum(),) for name in _BY_FRAME), "baselines and traces")
    require(tree["gains"].shape == lengths.shape, "gains and traces")
    fields: Tree = {name: Ragged(tree[name], lengths) for name in _BY_FRAME}
    fields |= {name: tuple(tree[name].tolist()) for name in _LISTS}
    fields |= {name: float(tree[name]) for name in _NUMBERS}
    return Instrument(gains=tree["gains"], is_steadied=bool(tree.get("is_steadied")), **fields)


def encode_static(static: Static) -> Tree:
    return dict(vars(static))


def decode_static(tree: Tree, traces: Traces) -> Static:
    arrays = {name: tree[name] for name in ("log_odds", "chosen", "level", "noise")}
    require(all(array.shape == (len(traces),) for array in arrays.values()), "static molecules and traces")
    return Static(**arrays, log_weight=float(tree["log_weight"]))
