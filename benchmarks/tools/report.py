"""Write results into the manual, between a section's markers."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

DOCS = Path(__file__).parents[2] / "docs"


def number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}" if value >= 1 else f"{value:.2g}"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    cells = [[number(c) if isinstance(c, float) else str(c) for c in line] for line in lines]
    return "\n".join(f"| {' | '.join(line)} |" for line in cells)


def measures(rows: Iterable[tuple[str, float, str]]) -> str:
    """A table from what was measured, its figure and its unit."""
    return table(["Measure", "Result"], [[what, number(x) + unit] for what, x, unit in rows])


def show(*parts: str) -> None:
    """For figures that the manual does not keep."""
    print("", *parts, "", sep="\n\n", flush=True)


def publish(name: str, *parts: str) -> None:
    show(text := "\n\n".join(parts))
    block = re.compile(f"(<!-- {re.escape(name)} -->\n).*?(<!-- end -->)", re.DOTALL)
    pages = [page for page in DOCS.glob("*.md") if block.search(page.read_text())]
    if not pages:
        raise LookupError(f"No page of the manual has the marker <!-- {name} -->.")
    for page in pages:
        new = block.sub(lambda found: f"{found[1]}\n{text}\n\n{found[2]}", page.read_text())
        page.write_text(new)
