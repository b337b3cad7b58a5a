"""The one door for user data: frames, groups, column roles and weights."""

from otcate._input._features import as_features, find_levels, holds_categories
from otcate._input._messages import (
    check_integer,
    check_option,
    count_rows,
    import_pandas,
    listing,
    make_rng,
    plain,
    quoted,
    warn,
)
from otcate._input._outcome import Outcome
from otcate._input._packing import PackedTable
from otcate._input._read import (
    lacks_treatment,
    read_fit_sample,
    read_sample,
    read_table,
    read_weighted_as_fitted,
)
from otcate._input._roles import Roles, find_column, find_columns
from otcate._input._rows import blocks, narrow, put_rows, recode, take_rows
from otcate._input._sample import Distribution, Group, Sample
from otcate._input._table import Labels, Table, as_table, private_copy
from otcate._input._values import (
    as_numbers,
    check_complete,
    count_distinct_rows,
    distinct,
    distinct_rows,
    factorize,
    is_missing,
    is_two_valued,
    is_whole,
)
from otcate._input._vectors import (
    effective_size,
    has_other_index,
    moments,
    read_target,
    read_vector,
    read_weights,
)

__all__ = [
    "Distribution",
    "Group",
    "Labels",
    "Outcome",
    "PackedTable",
    "Roles",
    "Sample",
    "Table",
    "as_features",
    "as_numbers",
    "as_table",
    "blocks",
    "check_complete",
    "check_integer",
    "check_option",
    "count_distinct_rows",
    "count_rows",
    "distinct",
    "distinct_rows",
    "effective_size",
    "factorize",
    "find_column",
    "find_columns",
    "find_levels",
    "has_other_index",
    "holds_categories",
    "import_pandas",
    "is_missing",
    "is_two_valued",
    "is_whole",
    "lacks_treatment",
    "listing",
    "make_rng",
    "moments",
    "narrow",
    "plain",
    "private_copy",
    "put_rows",
    "quoted",
    "read_fit_sample",
    "read_sample",
    "read_table",
    "read_target",
    "read_vector",
    "read_weighted_as_fitted",
    "read_weights",
    "recode",
    "take_rows",
    "warn",
]
