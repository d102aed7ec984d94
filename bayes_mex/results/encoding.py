"""A model's arguments as JSON plus named arrays, and back. Nothing is pickled."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import scipy.sparse

from bayes_mex.data.read.values import CODES
from bayes_mex.data.weights.weights import Weights
from bayes_mex.numerics.arrays import Array

_RECORDS: dict[str, type] = {}
T = TypeVar("T", bound=type)


def storable(record: T) -> T:
    """Let a dataclass stand among a model's arguments. Its name and fields become part of the file format."""
    _RECORDS[record.__name__] = record
    return record


def encode(value: Any, arrays: dict[str, Array]) -> Any:
    """JSON data for a value. Its arrays are added to `arrays`."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, str | bool | int | float):
        return value
    if isinstance(value, list | tuple):
        return [encode(item, arrays) for item in value]
    if isinstance(value, Mapping):
        return {"type": "dict", "items": [[encode(k, arrays), encode(v, arrays)] for k, v in value.items()]}
    if isinstance(value, np.ndarray):
        arrays[name := f"array_{len(arrays)}"] = value.ravel()
        return {"type": "array", "name": name, "shape": list(value.shape)}
    if isinstance(value, pd.Index | pd.Series):
        return _encode_column(pd.Index(value), arrays)
    if isinstance(value, pd.DataFrame):
        index = pd.RangeIndex(len(value)) if value.index.nlevels > 1 else value.index
        parts = {"index": index, "index_name": index.name, "columns": {c: value[c] for c in value.columns}}
        if CODES in value.attrs:
            parts["codes"] = value.attrs[CODES]
        return {"type": "table"} | {key: encode(part, arrays) for key, part in parts.items()}
    if isinstance(value, Weights):
        matrix = value.matrix
        parts = {"data": matrix.data, "indices": matrix.indices, "indptr": matrix.indptr, "ids": value.index}
        parts |= {"normalization": value.normalization, "lists_everyone": value.lists_everyone}
        parts["by_position"] = value.by_position
        return {"type": "weights"} | {key: encode(part, arrays) for key, part in parts.items()}
    if type(value) in _RECORDS.values():
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return {"type": "record", "name": type(value).__name__, "fields": encode(fields, arrays)}
    return str(value)  # a date or another label, which matches by its text


def _encode_column(column: pd.Index, arrays: dict[str, Array]) -> dict[str, Any]:
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = _encode_column(column.categories, arrays)
        codes = encode(np.asarray(column.codes), arrays)
        return {"type": "categories", "codes": codes, "levels": levels, "ordered": bool(column.ordered)}
    if isinstance(column.dtype, pd.PeriodDtype | pd.DatetimeTZDtype) or column.dtype.kind in "Mm":
        return {
            "type": "dates",
            "dtype": str(column.dtype),
            "values": encode(np.asarray(column.asi8), arrays),
        }
    if column.dtype.kind == "b" and column.hasnans:
        return {"type": "truths", "values": encode(column.to_numpy(dtype=float, na_value=np.nan), arrays)}
    if column.dtype.kind in "biuf":
        dtype = "float64" if column.hasnans else getattr(column.dtype, "numpy_dtype", column.dtype)
        values = (
            column.to_numpy(dtype=dtype, na_value=np.nan) if column.hasnans else column.to_numpy(dtype=dtype)
        )
        return {"type": "numbers", "values": encode(values, arrays)}
    codes, levels = pd.factorize(column)
    return {"type": "labels", "codes": encode(codes, arrays), "levels": encode(list(levels), arrays)}


def decode(item: Any, arrays: Mapping[str, Array]) -> Any:
    if isinstance(item, list):
        return [decode(part, arrays) for part in item]
    if not isinstance(item, dict):
        return item
    part = {key: decode(value, arrays) for key, value in item.items()}
    match item["type"]:
        case "dict":
            return dict(part["items"])
        case "array":
            return np.asarray(arrays[part["name"]]).reshape(part["shape"])
        case "numbers":
            return pd.Index(part["values"])
        case "truths":
            return pd.Index(pd.array(part["values"], dtype="boolean"))
        case "labels":
            return pd.Index(np.array([*part["levels"], None], dtype=object)[part["codes"]])
        case "categories":
            return pd.Index(pd.Categorical.from_codes(part["codes"], part["levels"], part["ordered"]))
        case "dates":
            dtype = pd.api.types.pandas_dtype(part["dtype"])
            if isinstance(dtype, pd.PeriodDtype):
                return pd.PeriodIndex.from_ordinals(part["values"], freq=dtype.freq)
            return pd.Index(part["values"]).astype(dtype)
        case "table":
            columns = {name: column.array for name, column in part["columns"].items()}
            table = pd.DataFrame(columns, index=part["index"].rename(part["index_name"]))
            table.attrs = {CODES: part["codes"]} if "codes" in part else {}
            return table
        case "weights":
            n = len(part["indptr"]) - 1
            matrix = scipy.sparse.csr_array((part["data"], part["indices"], part["indptr"]), shape=(n, n))
            matrix.check_format()
            weights = Weights(
                matrix, part["ids"], undirected=False, by_position=part.get("by_position", False)
            )
            return weights.replaced(
                matrix=matrix, normalization=part["normalization"], lists_everyone=part["lists_everyone"]
            )
        case "record":
            return _RECORDS[part["name"]](**part["fields"])
    raise KeyError(item["type"])
