"""`hb.report`: one HTML file that needs nothing else."""

import base64
import hashlib
import importlib.resources
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from hbjax.fitting import Fit
from hbjax.fitting.selection import Result, best_of
from hbjax.plots import conditions, diagnostics, discovery, kinetics, signal
from hbjax.plots.style import COLOURS, as_png, signal_edges, signal_label
from hbjax.results import Findings, summary
from hbjax.results.per_trace import one_channel, own_levels, signal_of
from hbjax.support.files.atomic import PathLike, check_target, write_bytes
from hbjax.support.selection import Selection
from hbjax.support.text import as_html

__all__ = ["report"]

MAX_FRAMES = 2_000_000
"""The report's browser holds the first traces, up to this many frames."""

MAX_CHANNELS = 4
"""This many channels get a histogram, and this many covariates a figure."""

Drawing = tuple[Callable[..., Any], str]


def _findings(result: Result) -> Findings | None:
    return result.findings if isinstance(result, Selection) else None


def _scheme_drawings(result: Result) -> Iterator[Drawing]:
    """The scheme that a discovery found, and those that tie with it."""
    if isinstance(result, Selection) and result.findings is not None and result.findings.discrete:
        for n, fit in enumerate(result.fits):
            if np.isfinite(fit.elbo) and fit.states.used.sum() > 1:
                caption = "A scheme that fits as well." if n else "The scheme that was found."
                yield partial(kinetics.scheme, fit), f"{caption} Each state has its level and its occupancy."


def _rival_drawings(result: Result) -> Iterator[Drawing]:
    """What tells a discovery's scheme from the others."""
    findings, fit = _findings(result), best_of(result)
    if isinstance(result, Selection) and findings and len(findings.schemes) > 1 and np.isfinite(fit.elbo):
        for level in range(fit.prior.num_levels):
            yield (
                partial(discovery.rivals, result, level),
                "One state gives a straight line, and more bend it. Tied schemes give the same curve.",
            )
        yield partial(diagnostics.selection, result), "Every scheme that was tried."


def _images(drawings: Iterator[Drawing]) -> list[tuple[str, str]]:
    return [(base64.b64encode(as_png(draw)).decode(), caption) for draw, caption in drawings]


def _drawings(result: Result, fit: Fit) -> Iterator[Drawing]:
    """Each figure and its caption."""
    if np.isfinite(fit.elbo):
        for name in conditions.plotted_covariates(fit)[:MAX_CHANNELS]:
            yield (
                partial(conditions.laws, fit, name),
                "Each condition's own rates, as points, against the global fit.",
            )
        family = fit.prior.emission
        several = family.sources.ndim and len(set(family.sources.tolist())) > 1
        for channel in range(min(family.sources.size, MAX_CHANNELS)) if several else [None]:
            yield (
                partial(signal.histogram, fit, channel=channel),
                "The signal, and the frames that the best paths put in each state.",
            )
        if fit.states.used.sum() > 1:
            for population in (p for p in fit.populations if p.used):
                whom = population if len(fit.populations) > 1 else None
                if whom is None and _findings(result):  # It leads the page, if it is a finding at all.
                    continue
                yield (
                    partial(kinetics.scheme, fit, population=whom),
                    "Each state's level and occupancy, and the rates between them.",
                )
            if not (fit._dependence and fit._dependence.exact_blur):  # Its paths miss most visits.
                yield (
                    partial(kinetics.survival, fit),
                    "Dwell times against the model. Paths miss the shortest visits, so the data lie a "
                    "little above it.",
                )
            yield (
                partial(kinetics.transition_density, fit),
                "Where jumps start and end. Dotted lines mark the levels.",
            )
        if fit.model != "shared":
            yield partial(signal.spread, fit), "How molecules differ. The spread is not an error bar."
        if fit.convergence is not None and fit.states.used.sum() > 1:
            yield (
                partial(diagnostics.chains, fit),
                "The sampler's chains. Each state should give a flat band.",
            )
        yield partial(diagnostics.convergence, fit), "The bound on its way to the optimum."
    if isinstance(result, Selection) and len(result.fits) > 1 and not result.findings:
        yield (
            partial(diagnostics.selection, result),
            "The fits that were compared. The one that is ringed is reported.",
        )


def _browsable(fit: Fit) -> dict[str, Any]:
    """The traces for the page's script: arrays end to end, as little-endian bytes in base 64."""
    traces, lengths = fit.traces, np.asarray(fit.traces.lengths)
    shown = max(int(np.searchsorted(np.cumsum(lengths), MAX_FRAMES, "right")), 1)
    inside = (np.arange(lengths.max()) < np.minimum(lengths, MAX_FRAMES)[:, None])[:shown]

    def packed(padded: Any, dtype: str = "<f4") -> str | None:
        values = (
            None if padded is None else np.asarray(padded)[:shown, : inside.shape[1]][inside].astype(dtype)
        )
        return None if values is None else base64.b64encode(values.tobytes()).decode()

    paths = np.zeros(traces.mask.shape, np.uint8)
    for row, path in zip(paths, fit.paths(), strict=True):
        row[: len(path)] = path
    titles = [summary.population_title(fit, population) for population in fit.populations]
    return {
        "names": (traces.names or [f"Trace {n}" for n in range(len(traces))])[:shown],
        "total": len(traces),
        "lengths": inside.sum(1).tolist(),
        "dt": traces.dt and traces._own_dt[:shown].tolist(),
        "label": signal_label(fit),
        "range": signal_edges(fit, 1).tolist(),
        "levels": np.nan_to_num(one_channel(fit, own_levels(fit)))[:shown].tolist(),
        "owners": [titles[m] for m in fit.memberships.argmax(1)[:shown]] if len(titles) > 1 else None,
        "colours": COLOURS,
        "signal": packed(signal_of(fit)),
        "donor": packed(traces.donor),
        "acceptor": packed(traces.acceptor),
        "path": packed(paths, "u1"),
    }


def report(path: PathLike, result: Result, *, title: str = "hbjax report", overwrite: bool = False) -> None:
    """Write a page that works offline: the answer, the warnings, a browser of the traces, and figures."""
    import jinja2

    check_target(path, overwrite)
    fit, folder = best_of(result), importlib.resources.files("hbjax.plots") / "page"
    template, style, script = (
        (folder / name).read_text("utf-8") for name in ("report.html", "report.css", "browser.js")
    )
    findings = _findings(result)
    compared, cautions = (
        result._summary()
        if isinstance(result, Selection) and (len(result.fits) > 1 or findings)
        else ([], [])
    )
    about_fit = [note for note in fit.notes if note not in fit.traces.notes]
    unchecked = (
        []
        if fit.gradient_check.passed or fit.convergence
        else ["The gradient check failed, so this may not be an optimum."]
    )
    page = jinja2.Template(template, autoescape=True, undefined=jinja2.StrictUndefined).render(
        title=title,
        headline=summary.headline(fit),
        sound=fit.converged and not unchecked,
        status=str(fit.status),
        warnings=list(dict.fromkeys([*about_fit, *unchecked, *cautions])),
        data_notes=fit.traces.notes,
        results=as_html(summary.results(fit)),
        account=findings.account if findings else (),
        schemes=_images(_scheme_drawings(result)),
        tried=as_html(findings._tables() if findings else []),
        rivals=_images(_rival_drawings(result)),
        compared=as_html([] if findings else compared),
        ending=as_html([*summary.ending(fit), fit.convergence._table() if fit.convergence else ""]),
        figures=_images(_drawings(result, fit)),
        traces=_browsable(fit),
        style=style,
        script=script,
        script_digest=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )
    write_bytes(path, page.encode(errors="replace"), overwrite)
