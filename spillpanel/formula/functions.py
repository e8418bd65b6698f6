"""The functions and constants that a formula may name."""

import inspect
from collections import ChainMap
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS

from spillpanel.errors import SpillpanelError, caller
from spillpanel.formula.stored_functions import pack as pack
from spillpanel.formula.stored_functions import unpack as unpack

# formulaic's lag shifts rows across units; ours is resolved before any function is looked up.
BUILT_IN: dict[str, Any] = {
    **{name: value for name, value in TRANSFORMS.items() if name not in ("lag", "C", "Q")},
    **{"abs": np.abs, "sqrt": np.sqrt, "log1p": np.log1p, "round": np.round},
    **{"int": int, "float": float, "str": str, "bool": bool},
}
_FIND_MISSING = {"isna", "notna", "isnull", "notnull", "isnan", "isfinite"}
MISSING_AWARE = _FIND_MISSING | {"fillna", "combine_first", "nan_to_num"}


def is_users_own(name: str, context: Mapping[str, Any]) -> bool:
    """Whether a term's name is a function of the user's, which formulas could call before."""
    return name in ("lead", "exog", "endog") and callable(context.get(name))


def visible_names(context: Mapping[str, Any] | None) -> Mapping[str, Any]:
    """``context``, or else the names in the user's own scope."""
    if context is not None:
        if not isinstance(context, Mapping):
            raise SpillpanelError("context= must be a dict from names to functions or constants.")
        return context
    frame = caller()[0]
    scope = ChainMap(dict(frame.f_locals), frame.f_globals)
    # The user's own scale() replaces ours. A logger called log, or math.log, does not.
    return {
        name: value
        for name, value in scope.items()
        if name not in BUILT_IN or inspect.isfunction(value) or isinstance(value, Real)
    }
