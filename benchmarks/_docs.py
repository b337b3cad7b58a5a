"""Writing a study's table into the page of benchmarks."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

PAGE = Path(__file__).parents[1] / "docs" / "benchmarks.md"


def markdown(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Return a Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)


def publish(name: str, text: str) -> None:
    """Print `text`, and put it between the page's two markers for `name`."""
    print(text, flush=True)
    start, end = f"<!-- {name} -->", f"<!-- /{name} -->"
    page, found = re.subn(
        f"{start}.*{end}",
        lambda _: f"{start}\n\n{text}\n\n{end}",
        PAGE.read_text(encoding="utf-8"),
        flags=re.DOTALL,
    )
    if not found:
        raise LookupError(f"{PAGE} has no section between {start} and {end}.")
    PAGE.write_text(page, encoding="utf-8")
