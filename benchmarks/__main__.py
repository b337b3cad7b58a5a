"""Run the studies, and write their tables into the manual."""

import argparse
from importlib import import_module

from benchmarks._docs import publish

STUDIES = [
    "speed",
    "questions",
    "growth",
    "growth_of_questions",
    "couplings",
    "natality",
    "accuracy",
]
STUDIES += ["harder", "confounded", "checks", "coverage", "intervals"]
STUDIES += ["averages", "robustness", "double_ml", "published", "sensitivity", "levels"]
STUDIES += ["suites", "hidden", "screen", "cliffs", "fixed_effects", "events"]
STUDIES += ["curves", "harder_curves", "paper_curve", "flatness", "selection"]
STUDIES += ["distributions", "censoring", "beyond_the_mean"]
STUDIES += ["missing", "pooled", "designs", "doses", "dose_rows", "paths", "repair"]

if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("studies", nargs="*", help=f"any of {STUDIES}; by default all")
    chosen = parser.parse_args().studies or STUDIES
    if unknown := set(chosen) - set(STUDIES):
        parser.error(f"no such study: {sorted(unknown)}")
    for name in chosen:
        publish(name, import_module(f"benchmarks.{name}").table())
