"""Rows whose treatment is a dose.

They pass for controls, whose treatment would be the shift. So whatever moves controls,
and asks a model about them, works on them too. What compares two groups refuses them.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import NoReturn

import numpy as np
from sklearn.base import BaseEstimator

from otcate._doses._shift import Shift
from otcate._input import (
    NEVER_IMPUTED,
    FindMediators,
    Roles,
    Rows,
    Sample,
    Table,
    as_numbers,
    assemble,
    check_complete,
    find_roles,
    keeping_weights,
    read_table,
    read_treatment,
    tidy,
)
from otcate._utils._choices import Choices
from otcate._utils._rows import FOR_A_CHECK, draw
from otcate._utils._types import Label

_FOR_GROUPS = " For groups, use MutatisMutandisCATE, or a transport of two groups."


@dataclass(frozen=True, eq=False, kw_only=True)
class DoseRoles(Roles):
    """The roles of the columns, and the `shift` of the dose."""

    shift: Shift

    @property
    def dose_name(self) -> str:
        """The name of its column, if it has one."""
        return "dose" if self.treatment is None else self.names[self.treatment]

    @property
    def change(self) -> str:
        """The shift in words: ``"age + 10"``."""
        amount = self.shift.amount
        return f"{self.dose_name} {'-' if amount < 0 else '+'} {abs(amount):g}"

    def group_name(self, level: int) -> str:
        return "sample"

    @property
    def example(self) -> tuple[str, str, Label]:
        return "doses", "at one dose", self.shift.low

    def codes(self, treatment: np.ndarray) -> np.ndarray:
        return np.zeros(len(treatment), np.int8)

    def finish(self, sample: Sample) -> "DoseSample":
        j, given = self.treatment, sample.treatment
        values = tidy(np.atleast_1d(given)) if j is None else sample.table.column(j)
        dose = np.broadcast_to(read_doses(values, "The dose"), len(sample))
        own = {field.name: getattr(sample, field.name) for field in fields(Sample)}
        return DoseSample(**own, dose=dose, new_dose=self.shift.apply(dose))


@dataclass(kw_only=True)
class DoseSample(Sample):
    """Rows with their `dose`, and the `new_dose` that each is to get."""

    roles: DoseRoles
    dose: np.ndarray
    new_dose: np.ndarray

    @property
    def both_doses(self) -> tuple[np.ndarray, np.ndarray]:
        """Each row's own dose, and its new one."""
        return self.dose, self.new_dose

    @property
    def moves(self) -> np.ndarray:
        """Flags of the rows whose dose changes."""
        return self.new_dose != self.dose

    @property
    def groups(self) -> NoReturn:
        self.require_groups("This function")

    def require_groups(self, what: str) -> NoReturn:
        raise ValueError(
            f"{what} needs a treatment with groups, but this one is a dose. The "
            "manual's page on doses lists what can be asked of DoseCATE and "
            "DoseTransport."
        )

    @property
    def assigned(self) -> np.ndarray:
        return self.dose

    @property
    def ranges(self) -> np.ndarray:
        x = self.with_weight().mediators
        return np.array([[x.min(axis=0), x.max(axis=0)]] * 2)

    def some(self) -> "DoseSample":
        """Return enough rows of positive weight for a check."""
        rows = np.flatnonzero(self.weight)
        return self.take(rows[draw(rows, FOR_A_CHECK)])

    def write(self, mediators: np.ndarray, treated: np.ndarray | None = None) -> Table:
        """Return the caller's table with other mediators, and `treated` doses."""
        columns = self._as_columns(mediators)
        if treated is not None and self.roles.treatment is not None:
            columns[self.roles.treatment] = np.where(treated, self.new_dose, self.dose)
        return self.table.replace(columns)

    def inputs(self, mediators: np.ndarray, dose: np.ndarray) -> Table:
        """Return what an outcome model sees: all columns, and so the dose too."""
        columns, j = self._as_columns(mediators), self.roles.treatment
        if j is None:
            return self.table.replace(columns).extend("dose", dose)
        return self.table.replace(columns | {j: np.array(dose)})


def read_doses(values: np.ndarray, subject: str) -> np.ndarray:
    """Return a tidy column of doses as floats."""
    check_complete(values, subject, NEVER_IMPUTED)
    return as_numbers(values, subject, _FOR_GROUPS)


def read_dose_sample(
    owner: BaseEstimator,
    rows: Rows,
    amount: float,
    choices: Choices,
    find_mediators: FindMediators | None,
    is_categorical: Callable[[Table, int], bool],
) -> Sample:
    """Settle the roles of the columns and the shift, and read the rows of a fit."""
    table = read_table(owner, rows.table, reset=True)
    plain, values = read_treatment(owner, rows, "age")
    if plain.attributes:
        raise ValueError(
            "`treatment` is a list, but a DoseTransport shifts one column. Name that "
            "one; or cut it into bands, and audit their combinations in OneVsControl."
        )
    position, subject = plain.treatment, "The dose"
    if position is not None:
        subject += f", column {table.label(position)},"
    if (control := getattr(owner, "control", None)) is not None:
        raise ValueError(
            f"control={control!r} names a group, but a DoseTransport compares each row "
            "with itself at another dose. Leave `control` out."
        )
    dose = read_doses(values, subject)
    if position is not None and table.is_categorical(position):
        raise ValueError(
            f"{subject} has a categorical dtype, so a model would not take a new dose. "
            f"Convert it to numbers.{_FOR_GROUPS}"
        )
    counted = rows.weight > 0
    if not np.ptp(dose[counted]):
        raise ValueError(
            f"{subject} is {dose[counted][0]:g} in all rows (n_samples="
            f"{counted.sum()}), so nothing can be learnt about another dose. Pass rows "
            "with several doses."
        )
    plain = find_roles(owner, table, plain, find_mediators, is_categorical)
    roles = DoseRoles(
        names=plain.names,
        treatment=position,
        labels=("as observed", "shifted"),
        mediators=plain.mediators,
        levels=plain.levels,
        shift=Shift.of(amount, dose[counted], rows.weight[counted], choices),
    )
    return keeping_weights(assemble(rows, roles, roles.codes(dose)))
