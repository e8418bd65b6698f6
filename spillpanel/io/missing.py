"""The user's codes for a missing value, in columns that already have a type."""

import numpy as np
import pandas as pd

from spillpanel.io.read_options import ReadOptions


def needs_integers(values: pd.Series) -> bool:
    """Whether a column's numbers are so large that floats lose their last digits."""
    return bool((np.abs(values.to_numpy(float, na_value=np.nan)) >= 2.0**53).any())


def with_missing(frame: pd.DataFrame, options: ReadOptions) -> pd.DataFrame:
    """Codes are compared in each column's own type: a float32's -99.9 is not a float64's."""
    if not options.na_values:
        return frame
    numbers = pd.to_numeric(pd.Series(options.na_values, dtype=object), errors="coerce").dropna()
    frame = frame.copy(deep=False)
    for at in range(frame.shape[1]):
        values = frame.iloc[:, at]
        if values.dtype.kind == "f":
            own_type = getattr(values.dtype, "numpy_dtype", values.dtype)
            with np.errstate(over="ignore"):
                codes = numbers.to_numpy().astype(own_type)
            missing = np.isin(values.to_numpy(own_type, na_value=np.nan), codes)
        elif values.dtype.kind == "b":
            continue
        else:
            missing = values.isin([*options.na_values, *numbers]).to_numpy(bool)
        if missing.any():
            if values.dtype.kind in "iu" and needs_integers(values[~missing]):
                values = values.convert_dtypes()
            frame.isetitem(at, values.mask(missing))
    return frame
