"""Whether a task, done again, gives the numbers that another release stored for it."""

from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

_TOLERANCE = 1e-8
# A result is judged by what it reports, since each release may store it in its own way.
_REPORTED = ("params", "bse", "conf_int", "table", "nobs")


def same_numbers(stored: Any, redone: Any) -> bool:
    """Text is not compared, as a release may reword it. So values without numbers never agree."""
    old = list(_arrays(stored))
    new = list(_arrays(redone))
    return len(old) == len(new) > 0 and all(map(_close, old, new))


def _close(old: np.ndarray, new: np.ndarray) -> bool:
    # Relative to the largest entry, so that neither the units nor a rounded zero matter.
    margin = _TOLERANCE * np.abs(old[np.isfinite(old)]).max(initial=0)
    return old.shape == new.shape and np.allclose(old, new, rtol=0, atol=margin, equal_nan=True)


def _arrays(value: Any) -> Iterator[np.ndarray]:
    if isinstance(value, pd.Series | pd.DataFrame):
        yield pd.DataFrame(value).select_dtypes("number").to_numpy(float, na_value=np.nan)
    elif isinstance(value, Real | np.ndarray) and np.asarray(value).dtype.kind in "biuf":
        yield np.asarray(value, dtype=float)
    else:
        for part in _parts(value):
            yield from _arrays(part)


def _parts(value: Any) -> Any:
    if isinstance(value, list | tuple | np.ndarray):
        return value
    if isinstance(value, Mapping):
        return value.values()
    if hasattr(value, "params") or hasattr(value, "table"):
        reported = [getattr(value, name, None) for name in _REPORTED]
        return [part() if callable(part) else part for part in reported]
    return getattr(value, "__dict__", {}).values()
