"""The one door for user data: frames, groups, column roles and weights."""

from otcate._input._arms import TakesAttributes
from otcate._input._censored import censored, check_censored, is_censored
from otcate._input._coding import (
    Coding,
    Encoded,
    as_features,
    encode_confounders,
    encode_dates,
    name_levels,
    readable_confounders,
    warn_of_missing,
    with_mediators,
)
from otcate._input._design import (
    NUMBERED_WITHIN_STRATA,
    Origin,
    Strata,
    read_strata,
    rows_in_use,
)
from otcate._input._features import (
    check_not_misread,
    count_missing,
    find_levels,
    holds_categories,
    holds_dates,
    holds_labels,
    holds_measurements,
    is_identifier,
    is_readable,
)
from otcate._input._identity import RowDraws, Scales, find_scales
from otcate._input._outcomes import Censored, Classes, Numbers, Outcome, find_outcome
from otcate._input._packing import PackedTable
from otcate._input._read import (
    FindMediators,
    assemble,
    check_order,
    find_chances,
    find_roles,
    keeping_weights,
    lacks_treatment,
    read_arms,
    read_fit_sample,
    read_sample,
    read_table,
    read_treatment,
    read_weighted_as_fitted,
)
from otcate._input._roles import (
    Roles,
    as_keys,
    encode,
    find_column,
    find_columns,
    find_treatments,
    is_empty,
    is_name,
)
from otcate._input._rows import (
    Rows,
    declared_order,
    has_other_index,
    read_rows,
    read_vector,
)
from otcate._input._sample import (
    Group,
    Sample,
    name_blocks,
    pooled_deviation,
    read_blocks,
    spot_rows,
    spot_sample,
)
from otcate._input._table import (
    Labels,
    Table,
    as_array,
    as_table,
    private_copy,
    with_uniform_names,
)
from otcate._input._values import (
    IMPUTE,
    NEVER_IMPUTED,
    as_numbers,
    check_assigned,
    check_complete,
    check_not_censored,
    check_numbers,
    is_missing,
    plain_levels,
    tidy,
)
