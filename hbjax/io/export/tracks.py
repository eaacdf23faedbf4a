"""The results of a fit to particle tracks, as rows and as plain values."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from hbjax.diffusion.switching import Diffusion, TrackFit, diffusion_of, is_diffusion
from hbjax.io.export import frames
from hbjax.io.export.frames import data_frame, plain
from hbjax.results.tables import TableRow, interval_columns, rate_rows
from hbjax.support.selection import Selection


def _state_rows(result: Diffusion) -> list[TableRow]:
    diffusion = result.coefficients()
    occupancy = result.occupancies()
    return [
        {"state": k}
        | interval_columns("diffusion", diffusion, k)
        | interval_columns("occupancy", occupancy, k)
        for k in range(len(result.diffusion))
    ]


def track_columns(diffusion: Diffusion) -> TableRow:
    """Each track's probability of each state or, if it switches, its jumps in each along the best path."""
    tracks = diffusion.tracks
    size = len(diffusion.diffusion)
    columns = {
        "track": np.arange(len(tracks)),
        "name": np.array(tracks.names, object),
        "spots": tracks.lengths,
    }
    if isinstance(diffusion, TrackFit):
        states = np.concatenate(diffusion.paths())
        return columns | {
            f"jumps_{k}": np.bincount(tracks._jumps.track[states == k], minlength=len(tracks))
            for k in range(size)
        }
    return (
        columns
        | {"state": diffusion.labels}
        | {f"membership_{k}": diffusion.memberships[:, k] for k in range(size)}
    )


def tables(result: Any) -> dict[str, Callable[[], Any]]:
    """A function that makes each of its data frames."""
    diffusion = diffusion_of(result)
    makers = {
        "states": lambda: data_frame(_state_rows(diffusion)),
        "tracks": lambda: data_frame(track_columns(diffusion)),
    }
    return makers | (
        {"rates": lambda: frames.rates(diffusion.fit)} if isinstance(diffusion, TrackFit) else {}
    )


def summary(result: Any) -> dict[str, Any]:
    """Summarise a fit as plain Python values, ready for JSON. It is what the command line's `--json` prints.

    For traces, the keys are:

    - The model: `model`, `emission`, `blur`, `exact_blur`, `outliers`, `noise_shape`, `scheme` and
      `num_states`.
    - The data: `num_traces`, `num_frames` and `dt`.
    - How the fit ended: `status`, `converged`, `gradient_check_passed`, `failed_checks`, `elbo`, `notes` and,
      if it is refined, `convergence`.
    - The results: `states`, `rates`, `level_rates` and `contrasts`, with the rows of the tables of those
      names, and `populations`, with the first three for each.
    - Of a global fit: `coefficients` and `reference`.
    - Of a selection: `fits`, with the rows of its table, and the `findings` of `hb.discover`.

    For particle tracks, `states` has the diffusion coefficients and the occupancies.

    Args:
        result: a `Fit`, a fit to particle tracks, or a `Selection`, which stands for its best fit.

    Returns:
        A dict of numbers, strings, lists and dicts. Infinite and undefined numbers are None.
    """
    if not is_diffusion(result):
        return frames.summary(result)
    diffusion = diffusion_of(result)
    table = result.table if isinstance(result, Selection) else {}
    if isinstance(diffusion, TrackFit):
        model, status, elbo = f"switching, {diffusion.fit.model}", diffusion.fit.status, diffusion.fit.elbo
        extra: TableRow = {"rates": rate_rows(diffusion.fit.ensemble)}
    else:
        model = "mixture"
        status = diffusion.status
        elbo = sum(diffusion.terms)
        extra = {
            "weighting": diffusion.weighting,
            "focal_depth": diffusion._optics.depth,
            "terms": diffusion.terms._asdict(),
        }
    return plain(
        {
            "model": model,
            "num_states": len(diffusion.diffusion),
            "dt": diffusion.tracks.dt,
            "dimensions": diffusion.tracks.dimensions,
            "localization_error": diffusion._optics.error,
            "counts": diffusion.tracks.counts,
            "status": str(status),
            "converged": status == 0,
            "elbo": elbo,
            "states": _state_rows(diffusion),
            **extra,
            "fits": [dict(zip(table, row, strict=True)) for row in zip(*table.values(), strict=True)],
            "notes": diffusion.notes,
        }
    )
