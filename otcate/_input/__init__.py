"""The one door for user data: frames, groups, column roles and weights."""

from otcate._input._arms import declared_order
from otcate._input._exogenous import (
    Exogenous,
    fill_of,
    is_readable,
    warn_of_missing,
    warn_of_unseen,
)
from otcate._input._features import (
    as_features,
    check_not_misread,
    count_missing,
    find_levels,
    holds_categories,
    holds_dates,
    holds_labels,
    holds_measurements,
    is_identifier,
)
from otcate._input._outcome import Outcome
from otcate._input._packing import PackedTable
from otcate._input._read import (
    assemble,
    check_order,
    lacks_treatment,
    read_arms,
    read_fit_sample,
    read_sample,
    read_table,
    read_weighted_as_fitted,
)
from otcate._input._roles import (
    Roles,
    encode,
    find_column,
    find_columns,
    is_empty,
    is_name,
)
from otcate._input._sample import Group, Sample, pooled_deviation
from otcate._input._table import (
    Labels,
    Table,
    as_table,
    private_copy,
    with_uniform_names,
)
from otcate._input._values import as_numbers, check_complete, is_missing, plain_levels
from otcate._input._vectors import (
    has_other_index,
    read_target,
    read_vector,
    read_weights,
)
