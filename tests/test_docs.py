"""The code in the README and the manual runs, one page at a time. So does the first release's."""

import re
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import pytest

import jaxgrid as jg

ROOT = Path(__file__).parents[1]
PAGES = {
    path.name: code
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if (code := "\n".join(re.findall(r"```python\n(.*?)```", path.read_text(), re.DOTALL)))
}
RELEASED = re.split(r"### (.*)\n", (ROOT / "tests/data/manual_1.txt").read_text())[1:]
for name, code in zip(RELEASED[::2], RELEASED[1::2], strict=True):
    # The changelog's one upgrade step that these pages need.
    code = code.replace("(membrane, dt=0.2)", '(membrane, dt=0.2, method="zero_order_hold")')
    # A page that has only grown since runs the old code first.
    if not PAGES.get(name, "").startswith(code):
        PAGES[f"{name}, as released"] = code


@pytest.mark.slow
@pytest.mark.parametrize("name", PAGES)
def test_page(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    with jax.enable_x64("jax_enable_x64" in PAGES[name]), jax.numpy_rank_promotion("allow"):
        exec(compile(PAGES[name], name, "exec"), namespace)
    plt.close("all")
    plans = [v for v in namespace.values() if isinstance(v, jg.Solution | jg.Rollout)]
    good = [(v.result == jg.RESULTS.successful) | (v.result == jg.RESULTS.stitched) for v in plans]
    assert plans and all(flags.all() for flags in good)


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"^::: jaxgrid\.(\w+)$", (ROOT / "docs/api.md").read_text(), re.MULTILINE)
    assert sorted(listed) == sorted([*jg.__all__, "plot"])
