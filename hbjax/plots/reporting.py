"""`hb.report`: one HTML file that needs nothing else."""

from __future__ import annotations

import base64
import dataclasses
import hashlib
import html
import importlib.resources
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from hbjax.cleaning import Screening
from hbjax.ensemble import Traces
from hbjax.fitting import Fit
from hbjax.plots import conditions, diagnostics, discovery, groups, kinetics, signal
from hbjax.plots.browsing import browsable
from hbjax.plots.style import as_png
from hbjax.results import Findings, summary
from hbjax.selection.comparison import Result, best_of
from hbjax.support.files.atomic import PathLike, check_target, write_bytes
from hbjax.support.notes import FAILURES, RECORDS, of_kind, without_kind
from hbjax.support.selection import Selection
from hbjax.support.text import as_html

__all__ = ["report"]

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
    findings = _findings(result)
    fit = best_of(result)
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
        if len(fit.groups) > 1:
            yield partial(groups.histograms, fit), "Each group's signal, with a 95% band over molecules."
        if len(fit.groups) > 1 and fit.prior.num_levels > 1:
            yield partial(groups.switching, fit), "The molecules whose best path changes its level."
            yield partial(groups.level_rates, fit), "The rates between levels. A triangle is an upper limit."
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


def _about_fit(result: Result) -> dict[str, Any]:
    """What the page shows above and below the traces."""
    fit = best_of(result)
    findings = _findings(result)
    compared, cautions = (
        result._summary()
        if isinstance(result, Selection) and (len(result.fits) > 1 or findings)
        else ([], [])
    )
    failures = of_kind(fit.notes, *FAILURES)
    return {
        "headline": summary.headline(fit),
        "sound": not failures,
        "status": "failed a check" if failures and fit.converged else str(fit.status),
        "failures": failures,
        "warnings": list(dict.fromkeys([*without_kind(fit.notes, *FAILURES, *RECORDS), *cautions])),
        "results": as_html(summary.results(fit)),
        "account": findings.account if findings else (),
        "schemes": _images(_scheme_drawings(result)),
        "tried": as_html(findings._tables() if findings else []),
        "rivals": _images(_rival_drawings(result)),
        "compared": as_html([] if findings else compared),
        "ending": as_html([*summary.ending(fit), fit.convergence._table() if fit.convergence else ""]),
        "figures": _images(_drawings(result, fit)),
    }


@dataclasses.dataclass(frozen=True)
class Page:
    """A report, which a notebook shows when it is the value of a cell."""

    html: str = dataclasses.field(repr=False)

    def _repr_html_(self) -> str:
        # In a frame of its own, so that its script and its style reach nothing of the notebook's.
        return (
            f'<iframe srcdoc="{html.escape(self.html)}" width="100%" height="820" style="border: 0"></iframe>'
        )


def page(
    source: Result | Screening | Traces, *, screening: Screening | None = None, title: str = "hbjax report"
) -> Page:
    """Show the report of `hb.report` in a notebook, with no file written.

    Args:
        source: a `Fit` or a `Selection` or, before any fit, a `Screening` or `Traces`.
        screening: the screening that gave a fit its traces, as in `hb.report`.
        title: the heading of the page.

    Returns:
        A page that shows itself when it is the value of a cell. Its `html` is the text.
    """
    import jinja2

    folder = importlib.resources.files("hbjax.plots") / "assets"
    template, style, *scripts = (
        (folder / name).read_text("utf-8")
        for name in ("report.html", "report.css", "browser.js", "choices.js")
    )
    script = "\n".join(scripts)
    screening = source if isinstance(source, Screening) else screening
    if isinstance(source, Screening | Traces):
        fit = None
        traces = source if isinstance(source, Traces) else source.traces
        parts = {}
    else:
        fit = best_of(source)
        traces = best_of(source).traces
        parts = _about_fit(source)
    text = jinja2.Template(template, autoescape=True, undefined=jinja2.StrictUndefined).render(
        parts,
        fitted=fit is not None,
        title=title,
        data_notes=traces.notes if fit is None else of_kind(fit.notes, *RECORDS),
        traces=browsable(traces, fit, screening),
        style=style,
        script=script,
        script_digest=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )
    return Page(text)


def report(
    path: PathLike,
    result: Result | Screening | Traces,
    *,
    title: str = "hbjax report",
    overwrite: bool = False,
    screening: Screening | None = None,
) -> None:
    """Write an HTML report, with the results, the warnings, the figures and a browser of the traces.

    The page needs no other file and no network. In it you can accept, reject and crop traces, and download
    those choices for `hb.read`.

    Args:
        path: the HTML file.
        result: a `Fit` or a `Selection` or, to look through the data before any fit, a `Screening` or
            `Traces`.
        title: the heading of the page.
        overwrite: whether to replace a file that exists. If not, that is an error.
        screening: with a fit, the `Screening` that gave its traces. The page then also shows what was cut
            from each molecule, and why.

    Example:
        >>> import hbjax as hb
        >>> fit = hb.fit(hb.examples.traces(), num_states=2)
        >>> hb.report("report.html", fit, title="My experiment")
    """
    check_target(path, overwrite)
    write_bytes(path, page(result, screening=screening, title=title).html.encode(errors="replace"), overwrite)
