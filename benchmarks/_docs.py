"""Writing a study's table into the pages of benchmarks."""

from collections.abc import Iterable, Sequence
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"
PAGES = [DOCS / f"{name}.md" for name in ("benchmarks", "accuracy", "coverage")]


def markdown(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Return a Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)


def publish(name: str, text: str) -> None:
    """Print `text`, and put it between the two markers for `name`."""
    print(text, flush=True)
    start, end = f"<!-- {name} -->", f"<!-- /{name} -->"
    for path in PAGES:
        before, found, rest = path.read_text(encoding="utf-8").partition(start)
        if found:
            after = rest.partition(end)[2]
            page = f"{before}{start}\n\n{text}\n\n{end}{after}"
            path.write_text(page, encoding="utf-8")
            return
    raise LookupError(f"No page of benchmarks has a section that starts with {start}.")
