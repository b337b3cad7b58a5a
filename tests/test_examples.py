"""Each example runs in an empty folder, prints its results and saves its pictures."""

import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

from otcate import ModelAudit
from otcate.datasets import make_births

EXAMPLES = Path(__file__).parents[1] / "docs" / "examples"

pytestmark = pytest.mark.slow


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Call an example's `main`; return its output, and each picture's title."""
    monkeypatch.chdir(tmp_path)
    titles, savefig = {}, plt.Figure.savefig

    def save_small(figure, name, **_):
        titles[name] = figure.get_suptitle()
        savefig(figure, name, dpi=30)

    monkeypatch.setattr(plt.Figure, "savefig", save_small)

    def run(name, *args, **kwargs):
        open_before = plt.get_fignums()
        runpy.run_path(str(EXAMPLES / name))["main"](*args, **kwargs)
        output = capsys.readouterr()
        assert not output.err
        assert plt.get_fignums() == open_before
        assert {path.name for path in tmp_path.glob("*.png")} == set(titles)
        assert all(plt.imread(name).std() > 0.02 for name in titles)
        return output.out, titles

    return run


def row(output, label):
    """Return the numbers in the first line that starts with `label`."""
    line = re.search(rf"^ *{re.escape(label)} (.*)", output, re.MULTILINE)[1]
    return np.array(re.findall(r"[-+]?\d[\d.e-]*", line), dtype=float)


def test_simulated_births(run):
    output, titles = run("births.py", n_simulated=30_000)
    assert "simulated" in output
    assert "simulated" in titles["births.png"]
    for weight, published in [("2500", 2295), ("3500", 3314)]:
        transported, effect, direct, indirect, low, high = row(output, weight)
        assert transported == pytest.approx(published, abs=50)
        assert effect == pytest.approx(direct + indirect, abs=0.011)
        assert low < effect < high


def test_births_from_a_file(run):
    make_births(5_000, random_state=1).frame.to_csv("$_$.csv")
    output, titles = run("births.py", "$_$.csv")
    assert "5,000 births in $_$.csv" in output
    assert "simulated" not in output + titles["births.png"]


def test_births_from_an_export_with_gaps_or_unknown_codes(run):
    births = make_births(5_000, random_state=1).frame
    births.to_csv("births.csv")
    expected, _ = run("births.py", "births.csv")
    births.loc[5_000] = [3000, 30, 0, np.nan, 0, 1]
    births.rename(columns=str.upper).to_csv("births.csv", sep=";", encoding="utf-16")
    output, _ = run("births.py", "births.csv")
    assert output == f"Dropped 1 of 5,001 rows for missing values.\n\n{expected}"
    births.loc[0, "cesarean"] = 9
    births.to_csv("births.csv")
    with pytest.raises(ValueError, match="'cesarean' has the unknown code '9"):
        run("births.py", "births.csv")


def test_audit(run, monkeypatch):
    fractional = np.array([-1, -0.5, 0.25, 0.25])
    monkeypatch.setattr(ModelAudit, "flips", lambda *_, **__: fractional)
    output, titles = run("audit.py", n_applicants=2_000, n_resamples=3)
    assert "simulated" in output
    assert "simulated" in titles["audit.png"]
    assert "25.0 points higher as men" in output
    assert not row(output, "direct").any()
    assert row(output, "effect")[0] < row(output, "via income")[0] < -0.01


def test_mediation(run):
    pytest.importorskip("causaldata")
    output, titles = run("mediation.py")
    assert "NHEFS" in output
    assert "NHEFS" in titles["mediation.png"]
    # Least squares with an interaction gives the treated 0.34 mmHg per kg, and
    # quitting adds about 3.4 kg.
    _, _, low, high, _ = row(output, "indirect")
    assert 0 < low < 0.34 * 3.4 < high


@pytest.mark.study
@pytest.mark.filterwarnings("default::otcate.exceptions.OtcateWarning")
def test_paper_on_simulated_births(run):
    output, titles = run("paper.py", None, ["smoker"], 30_000, n_resamples=3)
    assert "Note" not in output
    assert len(titles) == 11
    assert all("simulated" in title for title in titles.values())
    published = [1786, 2295, 2805, 3314, 3824, 4333]
    # With 2,500 smokers, the standard error is about 22 g at either end.
    assert row(output, "T_N(x)") == pytest.approx(published, abs=80)


@pytest.mark.study
@pytest.mark.filterwarnings("default::otcate.exceptions.OtcateWarning")
def test_paper_on_a_raw_file_with_few_smokers(run, data_dir):
    path = data_dir / "natality2013_territories_rawcodes.csv.gz"
    output, titles = run("paper.py", path, ["smoker"], n_resamples=3)
    assert "Note on the file: Dropped 1,077 of 41,969 rows" in output
    assert not re.search(r"\bnan\b", output.lower())
    assert "Note on the table for smokers, birth weight (g): In " in output
    assert "17% of the rows" in output
    assert titles["smoker_weight.png"].startswith("304 smokers and 39,760 non-smokers")
