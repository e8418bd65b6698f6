"""Run the Python part of a factor, such as ``log(x)`` or ``I(a / b)``."""

import ast
import re
from collections import Counter
from collections.abc import Callable, Mapping
from functools import lru_cache, partial
from itertools import islice
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues

from spillpanel.data.labels import is_among
from spillpanel.data.limits import MOST_COLUMNS, check_range
from spillpanel.errors import SpillpanelError
from spillpanel.formula import values as factor_values
from spillpanel.formula.comparisons import UnlikeValuesError
from spillpanel.formula.functions import BUILT_IN, MISSING_AWARE
from spillpanel.formula.nodes import Expression
from spillpanel.formula.operators import HELPERS, Operators
from spillpanel.formula.size import check_columns

_STATEFUL = {
    name for name, value in BUILT_IN.items() if getattr(value, "__is_stateful_transform__", False)
}
# What ``center``, ``poly`` and the like learned, by their position in the expression.
State = dict[int, Any]


def run_expression(
    node: Expression, inputs: list[Any], index: pd.Index, context: Mapping[str, Any], state: State
) -> Any:
    """The expression's values, from inputs and for rows in the caller's order.

    ``state`` keeps what ``center``, ``poly`` and the like learned, for use on new rows.
    """
    names = {**BUILT_IN, **context, **HELPERS, "_stateful": partial(_call_stateful, state)}
    for position, values in enumerate(inputs):
        widened = factor_values.for_arithmetic(values)
        names[f"_input_{position}"] = pd.Series(widened, index=index, copy=True)
    try:
        with np.errstate(all="ignore"):
            result = eval(_compile(node.code), names)
    except SpillpanelError:
        raise
    except UnlikeValuesError as error:
        raise SpillpanelError(f"In {node.text}, {_as_typed(error, node)}") from None
    except Exception as error:
        for source, values in zip(node.inputs, inputs, strict=True):
            if not factor_values.is_numeric(values) and isinstance(error, TypeError | ValueError):
                raise factor_values.text_error(values, source.text) from None
        reason = _as_typed(error, node)
        raise SpillpanelError(
            f"Cannot compute {node.text} ({type(error).__name__}: {reason}). Correct the term, or "
            "compute it as a column before the fit."
        ) from error
    values = _as_values(result, index, node.text)
    if node.handles_missing:
        for position in _unguarded_inputs(node.code):
            values = factor_values.blank_out(values, factor_values.is_missing(inputs[position]))
    return values


def run_options(code: str, context: Mapping[str, Any]) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """The arguments of ``C()`` that follow its column."""
    names = {**BUILT_IN, **context, "_options": lambda *args, **named: (args, named)}
    try:
        arguments, named = eval(code, names)
        if "levels" in named:
            named["levels"] = list(islice(named["levels"], MOST_COLUMNS + 1))
    except Exception as error:
        raise SpillpanelError(
            f"Cannot read the options {code.removeprefix('_options')} of C() ({error}). Write "
            "them as in C(g, Treatment('a')) or C(g, levels=['b', 'a'])."
        ) from error
    check_range("levels= in C()", named.get("levels"), MOST_COLUMNS)
    return arguments, named


def _as_typed(error: Exception, node: Expression) -> str:
    """A message with the inputs under the user's names."""
    texts = {f"_input_{position}": source.text for position, source in enumerate(node.inputs)}
    return re.sub(r"_input_\d+", lambda found: texts.get(found[0], found[0]), str(error))


def _unguarded_inputs(code: str) -> set[int]:
    """Inputs whose missing values the code does not deal with: filling x says nothing of z."""

    def inputs(tree: ast.AST) -> list[str]:
        names = (part.id for part in ast.walk(tree) if isinstance(part, ast.Name))
        return [name for name in names if name.startswith("_input_")]

    tree = ast.parse(code, mode="eval")
    exposed = Counter(inputs(tree))
    guarded = set[str]()
    for call in (part for part in ast.walk(tree) if isinstance(part, ast.Call)):
        name = getattr(call.func, "attr", getattr(call.func, "id", None))
        if name in MISSING_AWARE:
            guarded.update(inputs(call))
        elif name in ("where", "mask"):
            # A branch passes its own missing values on, and only where it is taken.
            exposed.subtract(arg.id for arg in call.args[1:] if isinstance(arg, ast.Name))
    return {int(name.removeprefix("_input_")) for name in +exposed if name not in guarded}


@lru_cache(maxsize=1024)
def _compile(code: str) -> CodeType:
    tree = Operators().visit(ast.parse(code, mode="eval"))
    calls = [part for part in ast.walk(tree) if isinstance(part, ast.Call)]
    for position, call in enumerate(calls):
        if isinstance(call.func, ast.Name) and call.func.id in _STATEFUL:
            call.args[:0] = [ast.Constant(position), call.func]
            call.func = ast.Name("_stateful", ast.Load())
    return compile(ast.fix_missing_locations(tree), "<formula>", "eval")


def _call_stateful(
    state: State, key: int, function: Callable[..., Any], data: Any, *args: Any, **named: Any
) -> Any:
    """Apply a transform to the observed values only: one NaN would spoil all of them."""
    if not getattr(function, "__is_stateful_transform__", False):
        return function(data, *args, **named)
    series = pd.Series(data)
    if np.isinf(series).any():
        return series  # the infinity is reported under the term's name
    check_columns({f"{function.__name__}()": _columns_asked(function, args, named)}, len(series))
    seen = series.notna().to_numpy()
    learned = state.setdefault(key, {})
    result = _unwrap(function(series.to_numpy()[seen], *args, _state=learned, **named))
    spread = np.full((len(seen), *result.shape[1:]), np.nan)
    spread[seen] = result
    if spread.ndim == 1:
        return pd.Series(spread, index=series.index)
    return pd.DataFrame(spread, index=series.index, columns=getattr(result, "columns", None))


def _columns_asked(function: Any, args: tuple[Any, ...], named: Mapping[str, Any]) -> int:
    """The degree of a polynomial, or a spline's degrees of freedom."""
    if function in (BUILT_IN["center"], BUILT_IN["scale"], BUILT_IN["standardize"]):
        return 1
    sizes: list[Any] = [*args[:1], named.get("degree"), named.get("df")]
    return max((int(size) for size in sizes if hasattr(size, "__index__")), default=1)


def _unwrap(result: Any) -> Any:
    names = None
    if isinstance(result, FactorValues):
        names = result.__formulaic_metadata__.column_names
        result = result.__wrapped__
    if isinstance(result, dict):
        return pd.DataFrame({k: v for k, v in result.items() if not str(k).startswith("__")})
    return pd.DataFrame(result, columns=names) if names else result


def _as_values(result: Any, index: pd.Index, text: str) -> Any:
    result = _unwrap(result)
    shape = np.shape(result)
    if len(shape) not in (1, 2) or shape[0] != len(index):
        raise SpillpanelError(
            f"{text} must give one value for each of the {len(index):,} rows, but its shape is "
            f"{shape}. Correct the term."
        )
    if isinstance(result, pd.Series | pd.DataFrame) and not result.index.equals(index):
        if index.is_unique and result.index.is_unique and is_among(result.index, index).all():
            result = result.reindex(index)
        elif not isinstance(result.index, pd.RangeIndex):
            raise SpillpanelError(
                f"{text} gives rows under other labels than the data's. Keep the index, or "
                "return a plain array in the data's order."
            )
    if len(shape) == 2:
        return pd.DataFrame(result).astype(float).reset_index(drop=True)
    if np.iscomplexobj(result):
        raise SpillpanelError(f"{text} gives complex numbers. Take their real part or modulus.")
    return factor_values.from_series(pd.Series(result, name=text))
