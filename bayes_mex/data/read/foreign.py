"""Tables and columns of polars and Arrow, as those of pandas."""

from __future__ import annotations

from typing import Any

import pandas as pd
import pyarrow as pa


def as_pandas(given: Any) -> Any:
    """A table or a column of another library in pandas' own types. Anything else comes back as it is."""
    if isinstance(given, pd.DataFrame):
        return _without_arrow_types(given)
    package = type(given).__module__.partition(".")[0]
    if package == "polars" and hasattr(given, "collect"):
        given = given.collect()
    if package == "polars" and hasattr(given, "to_frame"):
        return as_pandas(given.to_frame()).iloc[:, 0]
    if package == "polars" and hasattr(given, "to_pandas"):
        return _from_polars(given)
    if isinstance(given, pa.Table | pa.RecordBatch | pa.Array | pa.ChunkedArray):
        return given.to_pandas()
    if hasattr(given, "__arrow_c_stream__") and not isinstance(given, pd.Series | pd.Index):
        return pa.table(given).to_pandas()
    return given


def _from_polars(table: Any) -> pd.DataFrame:
    """An Enum states its order. A Categorical's is an accident of the rows, so it counts as text."""
    kinds = {name: type(kind).__name__ for name, kind in table.schema.items()}
    converted = table.cast({name: str for name in kinds if kinds[name] == "Categorical"}).to_pandas()
    return converted.assign(
        **{name: converted[name].cat.as_ordered() for name in kinds if kinds[name] == "Enum"}
    )


def _without_arrow_types(table: pd.DataFrame) -> pd.DataFrame:
    backed = [at for at, kind in enumerate(table.dtypes) if isinstance(kind, pd.ArrowDtype)]
    if backed:
        table = table.copy(deep=False)
    for at in backed:
        table.isetitem(at, pa.array(table.iloc[:, at].array).to_pandas().array)
    return table
