"""Converts polars and Arrow tables, and sorts the levels of their factors.

Those libraries list levels in order of first appearance, so a factor's reference level would depend
on the order of the rows.
"""

from typing import Any

import pandas as pd

from gwselect._errors import require
from gwselect._files.typed_columns import with_exact_keys


def from_arrow(table: Any) -> pd.DataFrame:
    """Convert an Arrow or a polars table."""
    schema: Any = getattr(table, "schema", None)
    for position, field in enumerate(schema if hasattr(schema, "pandas_metadata") else ()):
        # polars numbers its levels without a sign, which older pyarrow cannot convert.
        if str(getattr(field.type, "index_type", "")).startswith("uint"):
            pyarrow = require("pyarrow", "io")
            signed = pyarrow.dictionary("int64", field.type.value_type, field.type.ordered)
            table = table.set_column(position, field.name, table.column(position).cast(signed))
    converted = with_sorted_levels(table.to_pandas(), schema)
    return with_exact_keys(converted, lambda name: _cells(table[name]))


def _cells(column: Any) -> list[Any]:
    return column.to_pylist() if hasattr(column, "to_pylist") else column.to_list()


def with_sorted_levels(table: pd.DataFrame, schema: Any) -> pd.DataFrame:
    """Sort the levels of each factor without a declared order; `schema` is the table's source's."""
    if b"r" in (getattr(schema, "metadata", None) or {}):  # R declares the levels of every factor.
        return table
    described = (getattr(schema, "pandas_metadata", None) or {}).get("columns", [])
    declared = [column["name"] for column in described if column["pandas_type"] == "categorical"]
    for position, (name, kind) in enumerate(table.dtypes.items()):
        if isinstance(kind, pd.CategoricalDtype) and not kind.ordered and name not in declared:
            levels = kind.categories.sort_values()
            table.isetitem(position, table.iloc[:, position].cat.reorder_categories(levels))
    return table
