"""The manual's code runs, and prints what the manual shows."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
# A Python block, and the block of its output if one follows.
EXAMPLE = re.compile(r"```python\n(.*?)```(?:\n+```text\n(.*?)```)?", re.DOTALL)


def name(page):
    return page.name


def pages_with_code():
    for page in PAGES:
        if "```python" in page.read_text("utf-8"):
            is_long = page.name in ("study.md", "intervals.md")
            yield pytest.param(page, marks=[pytest.mark.study] * is_long)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize("page", [*pages_with_code()], ids=name)
def test_examples_print_what_is_shown(page, capsys, tmp_path, monkeypatch):
    import matplotlib.pyplot as plt

    monkeypatch.chdir(tmp_path)
    namespace = {}
    for code, shown in EXAMPLE.findall(page.read_text("utf-8")):
        exec(compile(code, page.name, "exec"), namespace)
        assert capsys.readouterr().out == shown
    plt.close("all")


def anchors(page):
    headings = re.findall(r"^#+ (.*)", EXAMPLE.sub("", page.read_text("utf-8")), re.M)
    return [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings]


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_to_files_and_headings(page):
    links = re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8"))
    for file, anchor in links:
        target = page.parent / file if file else page
        assert target.exists()
        assert not anchor or anchor in anchors(target)


def test_the_readme_lists_every_page():
    listed = re.findall(r"\]\(docs/(\w[\w-]*\.md)", PAGES[0].read_text("utf-8"))
    assert {*listed, "index.md"} == {page.name for page in PAGES[1:]}


def test_the_studys_paragraph_quotes_what_the_study_prints():
    text = (ROOT / "docs" / "study.md").read_text("utf-8")
    number = re.compile(r"-?\d+\.\d+|\d,\d{3}")
    printed = number.findall(" ".join(shown for _, shown in EXAMPLE.findall(text)))
    rounded = [f"{float(n):.1f}" for n in printed if "." in n]
    quoted = number.findall(" ".join(re.findall(r"^> (.*)", text, re.M)))
    assert quoted
    assert set(quoted) <= {*printed, *rounded}
