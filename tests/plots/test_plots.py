import io

import numpy as np
import pytest
from matplotlib.figure import Figure

import hbjax as hb
from hbjax.plots.kinetics import model_survival
from hbjax.selection.comparison import compare
from tests.oracles import HOSTILE_NAMES, approx

pytestmark = pytest.mark.usefixtures("float32")


def drawn(plot, *arguments):
    ax = Figure().add_subplot()
    assert plot(*arguments, ax=ax) is ax
    ax.figure.savefig(io.BytesIO(), format="png", dpi=30)
    return ax


@pytest.mark.parametrize(
    ("name", "across", "up"),
    [
        ("trace", "Time (s)", "FRET"),
        ("histogram", "FRET", "Frames"),
        ("transition_density", "FRET before", "FRET after"),
        ("survival", "Time (s)", "dwells"),
        ("spread", "State", "level (FRET)"),
        ("convergence", "step", "(nats)"),
        ("selection", "states", "(nats)"),
    ],
)
def test_axes_have_labels_and_units(small_fit, name, across, up):
    ax = drawn(getattr(hb.plots, name), compare((small_fit,)))
    assert across in ax.get_xlabel() and up in ax.get_ylabel()


def test_the_figures_show_the_fits_numbers(small_fit):
    data, ideal = drawn(hb.plots.trace, small_fit, "=1+1").lines
    np.testing.assert_array_equal(data.get_ydata(), small_fit.traces.to_list()[1])
    assert ideal.get_ydata() == approx(np.asarray(small_fit.posterior.emission.mean)[1, small_fit.paths()[1]])
    assert drawn(hb.plots.histogram, small_fit).lines[0].get_ydata().sum() == approx(
        small_fit.traces.mask.sum(), rel=0.01
    )
    mesh = drawn(hb.plots.transition_density, small_fit).collections[0].get_array().filled(0)
    assert [np.tril(mesh).sum(), np.triu(mesh).sum()] == small_fit.dwells().transition_counts()[
        [0, 1], [1, 0]
    ].tolist()
    ax = drawn(hb.plots.scheme, small_fit)
    assert {f"{rate:.3g}" for rate in small_fit.rates().value[[0, 1], [1, 0]]} <= {
        t.get_text() for t in ax.texts
    }
    assert ax.get_title() == "Rates per second"
    lifetimes = drawn(hb.plots.spread, small_fit, "lifetime").lines[0].get_ydata()
    assert lifetimes.mean() == approx(small_fit.lifetimes().value[0], rel=0.1)
    staying = small_fit.states.transition_matrix[1, 1]
    assert model_survival(small_fit, 1, 30) == approx(staying ** np.arange(30), abs=0.01)


def test_names_are_drawn_as_they_are(small_fit):
    for n, name in enumerate(HOSTILE_NAMES):
        assert drawn(hb.plots.trace, small_fit, n).get_title().replace("\\$", "$") == name


def test_a_fit_shows_itself_in_a_notebook(small_fit):
    page = small_fit._repr_html_()
    assert page.count("<table>") == 3 and "<script" not in page and "&lt;script&gt;" in page
    assert "<td>best</td>" in compare((small_fit,))._repr_html_()


def test_bad_input_is_named(small_fit):
    for error, message, attempt in [
        (ValueError, "No trace is named", lambda: hb.plots.trace(small_fit, "x")),
        (ValueError, "from 0 to 5", lambda: hb.plots.trace(small_fit, 6)),
        (TypeError, r"result of hb\.fit", lambda: hb.plots.histogram(small_fit.traces)),
        (TypeError, r"result of hb\.select", lambda: hb.plots.selection(small_fit)),
        (TypeError, r"fit\.populations", lambda: hb.plots.scheme(small_fit, population=1)),
    ]:
        with pytest.raises(error, match=message):
            attempt()
