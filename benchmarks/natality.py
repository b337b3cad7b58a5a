"""Time and peak memory of `load_natality` on a generated file of the real size.

Run with ``python -m benchmarks.natality``. The births in the file are simulated.
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
import warnings
import zipfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from otcate.datasets import load_natality, make_births
from otcate.exceptions import DataWarning

N_COLUMNS = 240
BLOCK = 50_000
LIMIT_MB = 1000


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


def measure(path: Path) -> tuple[int, float, float]:
    """Load the file; return the rows kept, the seconds and this process's peak MB."""
    warnings.simplefilter("ignore", DataWarning)
    start = time.perf_counter()
    births = load_natality(path)
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return len(births), seconds, peak * (1 if sys.platform == "darwin" else 1024) / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=3_900_000)
    n_rows = parser.parse_args().rows
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "births.csv.zip")
        size = write_file(path, n_rows)
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            kept, seconds, peak = fresh.submit(measure, path).result()
    print(f"{n_rows:,} simulated rows, {N_COLUMNS} columns, {size / 1e9:.1f} GB as CSV")
    print(f"load_natality kept {kept:,} rows in {seconds:.1f} s; peak {peak:.0f} MB")
    if peak >= LIMIT_MB:
        sys.exit(f"The peak memory should be under {LIMIT_MB} MB.")


if __name__ == "__main__":
    main()
