import gzip
import re
import zipfile

import numpy as np
import pandas as pd
import pytest

from otcate.datasets import load_natality
from otcate.exceptions import DataWarning

TEXT = """\
place,sex,dbwt,wtgain,mracerec,cig_rec,rdmeth_rec,year
Añasco,M,3250,30,1,N,1,2013
b,F,9999,98,2,Y,2,2013
c,F,2000,99,3,U,3,2013
d,M,4100,0,4,,9,2013
e,M,3000,20,1,N,,2013
"""
EXPECTED = pd.DataFrame(
    {
        "birth_weight": [3250, np.nan, 2000, 4100],
        "weight_gain": [30, 98, np.nan, 0],
        "black": np.int8([0, 1, 0, 0]),
        "smoker": pd.array([0, 1, None, None], "Int8"),
        "girl": np.int8([0, 1, 1, 0]),
        "cesarean": np.int8([0, 1, 1, 1]),
    }
)
SEMICOLONS = TEXT.replace(",", ";")
SAVED_AS = {
    "plain": TEXT.encode(),
    "gzip": gzip.compress(TEXT.encode()),
    "byte-order mark": re.sub(r"(?m)^\w+,", "", TEXT).encode("utf-8-sig"),
    "utf-16 with tabs": TEXT.replace(",", "\t").encode("utf-16"),
    "windows": TEXT.replace("\n", "\r\n").encode("cp1252"),
    "semicolons": SEMICOLONS.encode(),
    "upper case": TEXT.upper().encode(),
    "lower case": TEXT.lower().encode(),
    "blank rows": TEXT.replace("\n", "\n\n,,,,,,,\n").encode(),
    "decimal points": re.sub(r"(\d+)", r"\1.0", TEXT).encode(),
    "decimal commas": re.sub(r"(\d+)", r"\1,00", SEMICOLONS).encode(),
    "thousands": re.sub(r"(\d)(\d{3})", r"\1.\2", SEMICOLONS).encode(),
    "three decimals": re.sub(r"(\d+)", r"\1.000", TEXT).encode(),
    "headers as words": TEXT.replace("_rec", " Rec").encode(),
    "leading zeros": re.sub(r"(\d+)", r"0\1", TEXT).encode(),
    "quotes and spaces": re.sub(r"(\w+)", r' "\1 "', TEXT).encode(),
    "from R": TEXT.replace(",,", ",NA,").replace("9999", "NA").encode(),
    "from SAS or Stata": TEXT.replace(",,", ",.,").replace("9999", ".").encode(),
    "row names": re.sub(r"\n(\w+)", r'\n"\1",\1', TEXT).replace(",", "\t").encode(),
    "spaces": TEXT.replace(",,", ",NA,").replace(",", " ").encode(),
    "utf-16 unmarked": TEXT.encode("utf-16-le"),
    "race code 0": TEXT.replace("30,1", "30,0").encode(),
    "title": f"sep=;\nBirths, by sex\n\n{SEMICOLONS}".encode(),
    "trailing delimiters": TEXT.replace("2013", "2013,").encode(),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "births.csv"


@pytest.mark.parametrize("form", SAVED_AS)
def test_every_way_of_saving_gives_the_same_frame(path, form):
    path.write_bytes(SAVED_AS[form])
    with pytest.warns(DataWarning, match="1 for blank delivery method"):
        pd.testing.assert_frame_equal(load_natality(path), EXPECTED)


def test_a_zip_must_hold_one_table(path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("notes.txt", "")
        archive.writestr("__MACOSX/._2013.csv", "")
        archive.writestr("2013.csv", TEXT)
    with pytest.warns(DataWarning):
        pd.testing.assert_frame_equal(load_natality(str(path)), EXPECTED)
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("2014.csv", TEXT)
    with pytest.raises(ValueError, match=r"one CSV file.*2014\.csv"):
        load_natality(path)


@pytest.mark.parametrize("kept", [0.1, 0.9])
@pytest.mark.parametrize("form", ["gzip", "zip"])
def test_a_truncated_download_is_named(path, form, kept):
    text = TEXT + "".join(f"a,M,{w},30,1,N,1,2013\n" for w in range(1000, 5000))
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("2013.csv", text)
    whole = gzip.compress(text.encode()) if form == "gzip" else path.read_bytes()
    path.write_bytes(whole[: int(kept * len(whole))])
    with pytest.raises(ValueError, match="cut short or damaged"):
        load_natality(path)


def test_dropped_rows_and_gaps_are_counted(path):
    path.write_bytes(TEXT.encode() + b",,,,,,,\n")
    with pytest.warns(DataWarning, match="Dropped 2 of 6 rows.*smoker in 2 rows"):
        births = load_natality(path)
    assert births.attrs == {
        "rows_read": 6,
        "dropped": {"blank delivery method": 1, "nothing in the columns read": 1},
        "missing": {"birth_weight": 1, "weight_gain": 1, "smoker": 2},
    }


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("wtgain", "gain", "no column 'wtgain'"),
        ("year", "SEX", "repeats 'sex'"),
        (",Y,", ",maybe,", "'cig_rec' has the unknown code 'maybe', first in row 2 "),
        (",U,3", ",U,7", "'rdmeth_rec'.*'7'"),
        (",F,", ",,", "'sex' has the unknown code ''"),
        ("2000", "2.0", r"'dbwt'.*'2\.0'.*100 to 9998"),
        ("3250", "3250.5", r"'dbwt'.*'3250\.5'"),
        (",30,", ",-3,", "'wtgain'.*'-3'"),
        (TEXT.partition("\n")[2], "", "no births"),
        ("3250", "3,250", "Row 1 below the header has 9 cells"),
        ("2,2013", '2,"2013', "quotation mark that is never closed"),
        (TEXT, "", "no column 'dbwt'"),
    ],
)
def test_a_fault_is_named(path, old, new, message):
    path.write_bytes(TEXT.replace(old, new).encode())
    with pytest.raises(ValueError, match=message):
        load_natality(path)


RECODED = "Birth Weight;smoker;cesarean\n3.250,5;yes;0\n9999;FALSE;1\n2900;.;1,0\n"
THREE = ["birth_weight", "smoker", "cesarean"]


def test_a_recoded_file_is_read_and_checked(path):
    path.write_text(RECODED)
    expected = [[3250.5, 1, 0], [np.nan, 0, 1], [2900, np.nan, 1]]
    births = load_natality(path, columns=THREE)
    np.testing.assert_array_equal(births.astype(float), expected)
    path.write_text(RECODED.replace("FALSE;1", "FALSE;9"))
    with pytest.raises(ValueError, match="'cesarean' has the unknown code '9'.* row 2"):
        load_natality(path, columns=THREE)


def test_a_fraction_with_three_decimals_is_not_read_as_thousands(path):
    path.write_text("weight_gain,girl\n0.050,1.000\n")
    births = load_natality(path, columns=["weight_gain", "girl"])
    assert births.to_numpy().tolist() == [[0.05, 1]]
    path.write_text("weight_gain,girl\n30,0.001\n")
    with pytest.raises(ValueError, match="unknown code '0.001'"):
        load_natality(path, columns=["weight_gain", "girl"])


def test_only_the_columns_asked_for_are_needed(path):
    path.write_bytes(TEXT.replace("wtgain", "other").encode())
    assert load_natality(path, columns=["girl"])["girl"].tolist() == [0, 1, 1, 0, 0]
    with pytest.raises(ValueError, match="`columns` must list some of"):
        load_natality(path, columns=["dbwt"])


def test_a_long_file_is_read_whole(path):
    header, _, rows = TEXT.partition("\n")
    path.write_bytes(f"{header}\n{rows * 50_000}".encode())
    with pytest.warns(DataWarning, match="Dropped 50,000 of 250,000 rows"):
        births = load_natality(path)
    expected = EXPECTED.iloc[np.tile(range(4), 50_000)].reset_index(drop=True)
    assert births.equals(expected)


def test_the_territories_equal_a_plain_recoding(data_dir):
    path = data_dir / "natality2013_territories_rawcodes.csv.gz"
    with pytest.warns(DataWarning, match="Dropped 1,077 of 41,969 rows"):
        births = load_natality(path)
    raw = pd.read_csv(path).dropna(subset="rdmeth_rec")
    expected = np.c_[
        raw["dbwt"].replace(9999, np.nan),
        raw["wtgain"].replace(99, np.nan),
        raw["mracerec"] == 2,
        raw["cig_rec"].map({"N": 0, "Y": 1}),
        raw["sex"] == "F",
        raw["rdmeth_rec"] != 1,
    ]
    np.testing.assert_array_equal(births.astype(float), expected)


@pytest.mark.parametrize("rows_at_once", [1, 2, 3])
def test_an_irregular_row_may_come_after_regular_ones(path, monkeypatch, rows_at_once):
    monkeypatch.setattr("otcate.datasets._csv._CHUNK", rows_at_once)
    path.write_bytes(TEXT.replace("\nc,", '\n"c,,,,,,,\nc",').encode())
    with pytest.warns(DataWarning, match="Dropped 1 of 5 rows"):
        pd.testing.assert_frame_equal(load_natality(path), EXPECTED)
    path.write_bytes(TEXT.replace("3000", "3,000").encode())
    with pytest.raises(ValueError, match="Row 5 below the header has 9 cells"):
        load_natality(path)
