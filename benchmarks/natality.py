"""Time and memory of `load_natality`: ``python -m benchmarks natality``.

The file is generated at the real one's size. The births in it are simulated.

Target: under 1,000 MB.
"""

import tempfile
import zipfile
from pathlib import Path

import numpy as np

from benchmarks._measure import duration, measure, stopwatch
from otcate.datasets import load_natality, make_births

N_ROWS, N_COLUMNS = 3_900_000, 240
BLOCK = 50_000


def write_file(path: Path, n_rows: int) -> int:
    """Write a zipped CSV in the file's codes, and return its size unzipped."""
    rng = np.random.default_rng(0)
    needed = ["dbwt", "wtgain", "mracerec", "cig_rec", "sex", "rdmeth_rec"]
    others = [f"other{j}" for j in range(N_COLUMNS - len(needed))]
    values = ["", "1", "2", "N", "Y", "99", "2013"]
    fillers = [",".join(row) for row in rng.choice(values, (1000, len(others)))]
    with (
        zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        archive.open("births.csv", "w", force_zip64=True) as file,
    ):
        size = file.write(",".join(others + needed).encode() + b"\n")
        for start in range(0, n_rows, BLOCK):
            n = min(BLOCK, n_rows - start)
            births = make_births(n, random_state=rng).frame
            is_blank = rng.random(n) < 0.1
            columns = [
                births["birth_weight"],
                np.where(rng.random(n) < 0.05, 99, births["weight_gain"]),
                births["black"] + 1,
                np.where(is_blank, "", np.where(births["smoker"], "Y", "N")),
                np.where(births["girl"], "F", "M"),
                np.where(is_blank, "", np.where(births["cesarean"], "3", "1")),
            ]
            rows = zip(*(map(str, column.tolist()) for column in columns), strict=True)
            lines = (f"{fillers[i % 1000]},{','.join(r)}\n" for i, r in enumerate(rows))
            size += file.write("".join(lines).encode())
    return size


def load(path: Path) -> None:
    with stopwatch():
        load_natality(path)


def table() -> str:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "births.csv.zip")
        size = write_file(path, N_ROWS)
        (seconds,), (peak,), _ = measure(load, path)
    return (
        f"A zipped file of {N_ROWS:,} simulated rows and {N_COLUMNS} columns "
        f"({size / 1e9:.1f} GB as CSV) loads in {duration(seconds)}, with a peak of "
        f"{peak:,.0f} MB."
    )
