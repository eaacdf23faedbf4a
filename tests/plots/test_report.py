"""The report, in a real browser that can reach no host."""

import dataclasses
import html
import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest

import hbjax as hb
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
        small_fit, elbo=float("nan"), status=hb.Status.NOT_FINITE, notes=("Look out.",)
    )
    hb.report(tmp_path / "report.html", failed)
    page = (tmp_path / "report.html").read_text()
    assert 'unsound">not finite' in page and page.index("Look out.") < page.index("States and rates")
    with pytest.raises(FileExistsError):
        hb.report(tmp_path / "report.html", small_fit)
