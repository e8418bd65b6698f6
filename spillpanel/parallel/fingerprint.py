"""A digest of a job's inputs that is the same in every Python process.

A pickle's bytes will not do: they change with caches, with memory layout and with the file name
that a notebook gives to its functions. The digest also leaves out what an upgrade changes: the
modules of our own classes, the stored format, and how pandas holds text and dates.
"""

import copyreg
import hashlib
import pickle
from collections.abc import Iterator, Mapping
from contextlib import suppress
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spillpanel.errors import SpillpanelError
from spillpanel.parallel.own_code import is_own, members_of, read_by

_PLAIN = (type(None), type(...), bool, int, float, complex, str, bytes, np.generic, np.dtype, range)
_PANDAS_SCALARS = (pd.Timestamp, pd.Timedelta, pd.Period, type(pd.NaT), type(pd.NA))
_COLUMNS = (pd.Index, pd.api.extensions.ExtensionArray)


def fingerprint(value: Any) -> str:
    digest = hashlib.sha256()
    _feed(digest, value, (), {})
    return digest.hexdigest()


class _Names(dict[str, Any]):
    """What the user's code can read. A lock or a connection among it counts by its type."""


def _feed(digest: Any, value: Any, inside: tuple[int, ...], known: dict[int, Any]) -> None:
    """``known`` holds the functions, classes and modules that were fed already."""
    # Lists of tasks are compared across releases: keep the bytes of lists, tuples and plain values.
    if isinstance(value, (_PLAIN, _PANDAS_SCALARS)):
        digest.update(f"{value!r},".encode(errors="backslashreplace"))
    elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
        digest.update(f"{value.dtype}{value.shape}".encode())
        digest.update(value.tobytes())
    elif isinstance(value, _Names):
        for name, part in value.items():
            digest.update(f"{name}={type(part).__name__}".encode())
            with suppress(SpillpanelError):
                _feed(digest, part, inside, known)
    elif id(value) in known:
        digest.update(f"again {list(known).index(id(value))},".encode())
    elif id(value) not in inside:
        if isinstance(value, FunctionType | ModuleType | type) and _is_users(value):
            known[id(value)] = value
        kind = "column" if isinstance(value, _COLUMNS) else type(value).__name__
        digest.update(f"{kind}(".encode())
        inside = (*inside, id(value))
        for part in _parts(value):
            _feed(digest, part, inside, known)
        digest.update(b")")


def _parts(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return value
    if isinstance(value, Mapping):
        return value.items()
    if isinstance(value, set | frozenset):
        return sorted(map(fingerprint, value))
    if isinstance(value, pd.DataFrame):
        return [value.index, value.columns, *(column.array for _, column in value.items())]
    if isinstance(value, pd.Series):
        return [value.name, value.index, value.array]
    if isinstance(value, _COLUMNS):
        return _column_parts(value)
    if isinstance(value, np.ndarray):
        return [value.shape, *value.ravel().tolist()]
    if sparse.issparse(value):
        ordered = sparse.csr_array(value).sorted_indices()
        return [ordered.shape, ordered.indptr, ordered.indices, ordered.data]
    if isinstance(value, ModuleType | type):
        own = (
            [_Names(members_of(value)), getattr(value, "__bases__", ())] if _is_users(value) else []
        )
        return [_home(value), value.__name__, *own]
    if isinstance(value, CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, FunctionType):
        return _function_parts(value)
    if "__wrapped__" in getattr(value, "__dict__", ()) and not isinstance(value, MethodType):
        return [value.__wrapped__]  # a cached, compiled or packed function
    return _pickled_parts(value)


def _column_parts(values: Any) -> list[Any]:
    dtype = values.dtype
    labels = [getattr(values, "names", None), getattr(dtype, "categories", None)]
    if dtype.kind in "biufc" and not np.asarray(values).dtype.hasobject:
        return [*labels, str(dtype), np.asarray(values)]
    try:
        codes, distinct = values.factorize()
    except TypeError:
        return [*labels, list(values)]
    return [*labels, getattr(dtype, "ordered", None), codes, list(distinct)]


def _home(value: Any) -> str:
    """The module of a class or function, but only the package where upgrades move them."""
    module = getattr(value, "__module__", None) or ""
    package = module.partition(".")[0]
    return package if package in ("spillpanel", "pandas") else module


def _function_parts(function: FunctionType) -> list[Any]:
    """Our functions go by name, others also by their code, and the user's by what they read."""
    parts: list[Any] = [_home(function), function.__qualname__, function.__defaults__]
    parts += [function.__kwdefaults__, [cell.cell_contents for cell in function.__closure__ or ()]]
    if _home(function) not in ("spillpanel", "copyreg"):
        parts.append(function.__code__)
    if _is_users(function):
        parts.append(_Names(read_by(function)))
    return parts


def _is_users(value: FunctionType | ModuleType | type) -> bool:
    return is_own(value.__name__ if isinstance(value, ModuleType) else value.__module__)


def _pickled_parts(value: Any) -> list[Any]:
    reducer = copyreg.dispatch_table.get(type(value))
    try:
        parts = reducer(value) if reducer else value.__reduce_ex__(4)
    except (TypeError, RuntimeError, pickle.PicklingError) as error:
        raise SpillpanelError(
            f"A checkpoint cannot record the job's inputs ({error}). Leave that object out of "
            "them, or leave out checkpoint=."
        ) from error
    if isinstance(parts, str):
        return [parts]
    return [list(part) if isinstance(part, Iterator) else _unstamped(part) for part in parts]


def _unstamped(part: Any) -> Any:
    """An object's state without the number of the stored format."""
    return part["state"] if isinstance(part, dict) and part.keys() == {"format", "state"} else part
