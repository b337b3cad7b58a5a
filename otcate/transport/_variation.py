"""Warnings about mediators that a continuous map moves badly."""

import numpy as np

from otcate._input import Sample, listing, warn
from otcate._solvers._gaussian import square_root
from otcate.exceptions import DataWarning


def check_variation(sample: Sample, transport: str) -> None:
    """Warn of numeric mediators that are two-valued, constant or collinear."""
    roles, groups = sample.roles, sample.groups
    numeric = [k for k, j in enumerate(roles.mediators) if j not in roles.levels]
    labels = [sample.table.label(position) for position in roles.mediators]

    if binary := [labels[k] for k in numeric if _is_two_valued(sample, k)]:
        warn(
            f"{transport} moves values continuously, so it may invent values between "
            f"the only two of mediator {listing(binary)}. Use SequentialTransport, "
            "which keeps categories.",
            DataWarning,
        )

    constant, flat = [], []
    for treated, group in enumerate(groups):
        where = f"in the {roles.group_name(treated)}"
        varying = [k for k in numeric if group.covariance[k, k] > 0]
        constant += [f"{labels[k]} {where}" for k in numeric if k not in varying]
        if len(varying) > 1:
            root, _ = square_root(group.covariance[np.ix_(varying, varying)])
            if root.shape[1] < len(varying):
                flat.append(f"{root.shape[1]} of {len(varying)} dimensions {where}")
    if constant:
        warn(
            f"A mediator is constant: {listing(constant)}. A map cannot spread one "
            "value out; consider leaving it out of `mediators`.",
            DataWarning,
        )
    if flat:
        warn(
            f"The mediators span only {listing(flat)}: they are collinear, or the rows "
            "are too few. The data do not determine the map in the other directions. "
            "Drop redundant mediators, or add rows.",
            DataWarning,
        )


def _is_two_valued(sample: Sample, mediator: int) -> bool:
    ends = np.array([group.range for group in sample.groups])[:, :, mediator]
    low, high = ends.min(), ends.max()
    columns = (group.mediators[:, mediator] for group in sample.groups)
    return low < high and all(((x == low) | (x == high)).all() for x in columns)
