import re
from pathlib import Path

import jax
import pytest

ROOT = Path(__file__).parents[1]


@pytest.mark.slow
@pytest.mark.parametrize("page", ["docs/kinetics.md", "docs/fitting.md", "docs/jax.md"])
def test_the_examples_run(page, float32):
    examples = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL)
    assert len(examples) >= 2
    with jax.numpy_rank_promotion("allow"):
        exec("\n".join(examples), {})


def test_links_between_pages_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
            text = (page.parent / (target or page.name)).read_text(encoding="utf-8")
            headings = [
                line.lstrip("# ").replace(".", "").lower().replace(" ", "-")
                for line in re.findall("^#.*", text, re.M)
            ]
            assert not anchor or anchor in headings, (page, target, anchor)
