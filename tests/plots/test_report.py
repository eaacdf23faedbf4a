"""The report, in a real browser that can reach no host."""

import dataclasses
import html
import json
import os
import re
import shutil
import subprocess
import urllib.parse
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import hbjax as hb
from benchmarks.bleaching import raw_ensemble
from hbjax.cli.app import app
from hbjax.support.notes import Note
from tests.oracles import HOSTILE_NAMES

pytestmark = pytest.mark.usefixtures("float32")

# A page of its own, since the report lets no other script run inside it.
VISITOR = """<!DOCTYPE html>
<iframe src="report.html#trace=2" width="1100" height="900"></iframe><pre></pre><script>
const frame = document.querySelector("iframe");
frame.onload = () => {
  const page = frame.contentDocument, get = (id) => page.getElementById(id), seen = [];
  const look = () => seen.push([get("choice").value, get("facts").textContent, get("signal").toDataURL()]);
  const mouse = (type, x) => get("signal").dispatchEvent(new MouseEvent(type, { clientX: x }));
  look();
  get("next").click(); look();
  page.dispatchEvent(new KeyboardEvent("keydown", { key: "ArrowLeft" })); look();
  mouse("mousedown", 300); mouse("mouseup", 600); look();
  mouse("mousedown", 300); mouse("mouseup", 300); look();
  document.querySelector("pre").textContent = JSON.stringify({
    seen, title: page.title, text: page.body.innerText, scripts: page.scripts.length,
    names: [...get("choice").options].map((option) => option.text),
    images: [...page.images].map((image) => image.naturalWidth),
  });
};
</script>"""


def browse(page):
    """The document after its scripts have run, and what they wrote to the console."""
    chromium = shutil.which("chromium")
    if chromium is None:
        (pytest.fail if os.environ.get("HBJAX_REQUIRE_DATA") else pytest.skip)("install chromium")
    flags = [
        "--headless",
        "--no-sandbox",
        "--disable-gpu",
        "--disable-background-networking",
        "--no-proxy-server",
    ]
    flags += [
        "--host-resolver-rules=MAP * ~NOTFOUND",
        "--allow-file-access-from-files",
        "--enable-logging=stderr",
    ]
    command = [chromium, *flags, f"--user-data-dir={page.parent / 'profile'}", "--dump-dom", page.as_uri()]
    done = subprocess.run(command, capture_output=True, text=True, check=True, timeout=200)
    return done.stdout, [line for line in done.stderr.splitlines() if "CONSOLE" in line]


def test_the_report_works_offline_and_keeps_names_as_text(small_fit, tmp_path):
    hb.report(tmp_path / "report.html", small_fit, title=HOSTILE_NAMES[0])
    assert not re.search(r"""(src|href)=["'](?!data:)""", (tmp_path / "report.html").read_text())
    (tmp_path / "visitor.html").write_text(VISITOR)
    document, console = browse(tmp_path / "visitor.html")
    assert not console
    found = json.loads(html.unescape(re.search("<pre>(.*?)</pre>", document, re.DOTALL)[1]))
    assert (
        tuple(found["names"]) == HOSTILE_NAMES
        and found["title"] == HOSTILE_NAMES[0]
        and found["scripts"] == 2
    )
    assert len(found["images"]) == 6 and all(found["images"])
    assert found["text"].index(f"{small_fit.rates().value[0, 1]:.3g}") < found["text"].index("Previous")
    first, following, back, zoomed, restored = found["seen"]
    assert first[:2] == ["=1+1", "2 of 6, 95 frames, 3 missing"] and following[1] == "3 of 6, 90 frames"
    assert first == back == restored and len({first[2], following[2], zoomed[2]}) == 3


def test_an_error_in_a_page_would_be_seen(tmp_path):
    (tmp_path / "broken.html").write_text("<script>undefined.x</script>")
    assert browse(tmp_path / "broken.html")[1]


def test_the_report_of_a_discovery_leads_with_its_schemes_and_shows_the_rivals(tmp_path):
    found = hb.load(Path(__file__).parents[1] / "data" / "fit-version-2.h5")
    hb.report(tmp_path / "report.html", found)
    page = (tmp_path / "report.html").read_text()
    parts = (
        "The scheme that was found",
        "fits as well",
        "Blur: yes",
        "States and rates",
        "0-1,0-2",
        "bend it",
        "Traces",
    )
    assert sorted(parts, key=page.index) == list(parts) and page.startswith("<!DOCTYPE html>")


def test_warnings_come_first_and_a_report_is_not_overwritten(small_fit, tmp_path):
    failed = dataclasses.replace(
        small_fit, elbo=float("nan"), status=hb.Status.NOT_FINITE, notes=(Note("not converged", "Look out."),)
    )
    hb.report(tmp_path / "report.html", failed)
    page = (tmp_path / "report.html").read_text()
    assert 'unsound">not finite' in page and page.index("Look out.") < page.index("States and rates")
    with pytest.raises(FileExistsError):
        hb.report(tmp_path / "report.html", small_fit)


CURATOR = """<!DOCTYPE html>
<iframe src="traces.html" width="1100" height="900"></iframe><pre></pre><script>
const frame = document.querySelector("iframe"), get = (id) => frame.contentDocument.getElementById(id);
frame.onload = () => {
  for (const key of ["r", ">", ".", "{", "{", "[", "ArrowRight", "a"]) {
    frame.contentDocument.dispatchEvent(new KeyboardEvent("keydown", { key }));
  }
  // The same page again, which must remember.
  const again = document.createElement("iframe");
  again.src = "traces.html";
  again.onload = () => {
    const page = again.contentDocument, order = page.getElementById("order");
    order.selectedIndex = 1;
    order.dispatchEvent(new Event("change"));
    document.querySelector("pre").textContent = JSON.stringify({
      files: [get("download").href, page.getElementById("download").href], scripts: page.scripts.length,
      names: [...page.getElementById("choice").options].map((option) => option.text),
    });
  };
  document.body.append(again);
};
</script>"""


@pytest.mark.parametrize("flags", [[], ["--clean"]])
def test_choices_from_the_page_give_a_fit_exactly_those_frames(tmp_path, flags):
    raw, names = (
        raw_ensemble(3, 20, number=6, frames=100)[0],
        ['<img src=x onerror="x.y">', *"bcde", "</script>"],
    )
    rows = [
        (name, *pair)
        for n, name in enumerate(names)
        for pair in zip(raw.donor[n].tolist(), raw.acceptor[n].tolist(), strict=True)
    ]
    table = pd.DataFrame(rows, columns=["id", "donor", "acceptor"])
    table.to_csv(data := tmp_path / "a.csv", index=False)
    assert CliRunner().invoke(app, ["inspect", str(data), "--out", str(tmp_path), *flags]).exit_code == 0
    (tmp_path / "curator.html").write_text(CURATOR)
    document, console = browse(tmp_path / "curator.html")
    found = json.loads(html.unescape(re.search("<pre>(.*?)</pre>", document, re.DOTALL)[1]))
    whole = hb.read(data)
    assert not console and found["scripts"] == 2 and found["files"][0] == found["files"][1]
    assert sorted(found["names"]) == sorted(whole.names)
    if flags:
        assert found["names"] == [whole.names[n] for n in np.argsort(-hb.screen(whole).quality)]

    (choices := tmp_path / "choices.json").write_text(
        urllib.parse.unquote(found["files"][0].partition(",")[2])
    )
    chosen = hb.read(data, choices=choices)
    expected = [whole.to_list()[1][11:79], *whole.to_list()[2:]]
    for own, other in zip(
        (chosen if flags else hb.fit(chosen, 2, plain=True).traces).to_list(), expected, strict=True
    ):
        np.testing.assert_array_equal(own, other)
    assert chosen.names[0] == "a.csv:b@11" and chosen.metadata["choice"][1] == "accept"
    printed = CliRunner().invoke(app, ["inspect", str(data), "--choices", str(choices)]).stdout
    assert "left out 1 trace" in printed and "cropped 32 frames" in printed

    for other in (table.assign(donor=table.donor + 1), table[table.id != "b"]):
        other.to_csv(data, index=False)
        with pytest.raises(ValueError, match=r"made for other data.*a\.csv:b"):
            hb.read(data, choices=choices)


def test_the_page_shows_in_a_notebook_and_a_fit_must_be_of_its_screening(small_fit):
    screening = hb.screen(raw_ensemble(3, 20, number=6, frames=100)[0])
    page = hb.plots.page(screening)
    assert html.unescape(re.fullmatch(r'<iframe srcdoc="([^"]*)".*', page._repr_html_())[1]) == page.html
    with pytest.raises(ValueError, match="not of this screening"):
        hb.plots.page(small_fit, screening=screening)
