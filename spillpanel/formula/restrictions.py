"""Read hypotheses about coefficients, written as text or as matrices."""

import re
from collections.abc import Callable, Mapping, Sequence
from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd

from spillpanel.errors import SpillpanelError, listed, unknown
from spillpanel.formula.quoting import split_outside

_LEFTOVER_NAME = re.compile(r"(?<![\w.])(?!_p\d+_)[^\W\d][\w.]*(\(.*?\)+)?(:[^\s=,]*)?")
_MOST_REORDERED = 6
_LARGEST = 1e100
_FUNCTIONS = {"np": np, "log": np.log, "exp": np.exp, "sqrt": np.sqrt, "abs": np.abs}


def linear_restrictions(
    hypothesis: Any, names: Sequence[str], value: Any = None
) -> tuple[np.ndarray, np.ndarray]:
    """``R`` and ``r`` of the hypothesis ``R @ params = r``."""
    if isinstance(hypothesis, Mapping):
        positions = [find_name(name, names) for name in hypothesis]
        hypothesis = np.eye(len(names))[positions], list(hypothesis.values())
    texts = [hypothesis] if isinstance(hypothesis, str) else hypothesis
    if isinstance(texts, list | tuple) and texts and all(isinstance(t, str) for t in texts):
        if value is not None:
            raise SpillpanelError("Write the value in the text, as in 'x = 1', not in value=.")
        return _from_text(", ".join(texts), names)
    if isinstance(hypothesis, tuple) and len(hypothesis) == 2 and np.ndim(hypothesis[0]):
        hypothesis, value = hypothesis
    if isinstance(hypothesis, pd.Series):
        hypothesis = hypothesis.to_frame().T
    if isinstance(hypothesis, pd.DataFrame) and not isinstance(hypothesis.columns, pd.RangeIndex):
        selection = np.eye(len(names))[[find_name(name, names) for name in hypothesis.columns]]
        hypothesis = hypothesis.to_numpy() @ selection
    try:
        matrix = np.atleast_2d(np.asarray(hypothesis, dtype=float))
        values = np.ravel(np.asarray(0.0 if value is None else value, dtype=float))
        values = np.broadcast_to(values, len(matrix))
        valid = matrix.shape[1:] == (len(names),) and len(matrix) > 0
    except (TypeError, ValueError):
        valid = False
    if not valid or not np.isfinite(matrix).all() or not np.isfinite(values).all():
        raise SpillpanelError(
            f"Give the hypothesis as text like 'a = b', or as a finite matrix with {len(names)} "
            f"columns ({listed(names)}) and one value for each of its rows."
        )
    return matrix, values


def nonlinear_function(text: str, names: Sequence[str]) -> Callable[[np.ndarray], Any]:
    """A function of the coefficients, from an expression in their names."""
    code = _number_names(text, names).replace("^", "**").strip()
    _refuse_leftover_names(re.sub(r"\b(np\.\w+|log|exp|sqrt|abs)\(", "(", code), names)
    try:
        compiled = compile(code, "<expression>", "eval")
    except SyntaxError:
        raise SpillpanelError(
            f"Cannot read {text!r}. Write an expression in the coefficients, like 'x / (1 - z)'."
        ) from None
    return lambda params: eval(
        compiled, {**_FUNCTIONS, **{f"_p{at}_": value for at, value in enumerate(params)}}
    )


def squeezed(name: Any) -> str:
    """A name without the spaces and backticks that do not change its meaning."""
    return "".join(str(name).replace("`", "").split())


def find_name(name: Any, names: Sequence[str]) -> int:
    """The position of a coefficient, however its name is spaced or backticked."""
    if name in names:
        return list(names).index(name)
    found = re.fullmatch(r"\s*_p(\d+)_\s*", _number_names(str(name), names))
    if found is None:
        raise unknown("coefficient", name, names)
    return int(found[1])


def _from_text(text: str, names: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    import patsy

    code = _number_names(text, names).replace("==", "=")
    _refuse_leftover_names(code, names)
    try:
        info = patsy.DesignInfo([f"_p{at}_" for at in range(len(names))])
        with np.errstate(all="ignore"):
            constraint = info.linear_constraint(code)
    except (patsy.PatsyError, ValueError, IndexError) as error:
        reason = getattr(error, "message", "it is incomplete")
        raise SpillpanelError(
            f"Cannot read the hypothesis {text!r}: {reason}. Write linear equations like "
            "'a = b, 2 * c = 1'; for ratios and products, use nonlinear()."
        ) from None
    if not (np.abs(np.append(constraint.coefs, constraint.constants)) < _LARGEST).all():
        raise SpillpanelError(
            f"The hypothesis {text!r} divides by zero, or has a number above {_LARGEST:g}. "
            "Correct it."
        )
    return constraint.coefs, constraint.constants.ravel()


def _number_names(text: str, names: Sequence[str]) -> str:
    """Replace each coefficient's name in ``text`` with ``_p<position>_``."""
    spellings = [(name, at) for at, name in enumerate(names)]
    if ":" in text:
        typed = squeezed(text)
        spellings += [(other, at) for name, at in spellings for other in _reordered(name, typed)]
    spellings.sort(key=lambda spelling: -len(spelling[0]))
    # Exact spellings go first, in case two names differ only in their spacing.
    exact = [re.escape(name) for name, _ in spellings]
    loose = [r"[\s`]*".join(map(re.escape, re.findall(r"\w+|[^\s`]", n))) for n, _ in spellings]
    patterns = [pattern for pair in zip(exact, loose, strict=True) for pattern in pair]
    choices = "|".join(f"({pattern})" for pattern in patterns)
    finder = re.compile(rf"`?(?<![\w.:])(?:{choices})`?(?![\w.(\[:])")

    def numbered(found: re.Match[str]) -> str:
        return f" _p{spellings[(int(found.lastindex or 1) - 1) // 2][1]}_ "

    return finder.sub(numbered, text)


def _reordered(name: str, typed: str) -> list[str]:
    """The other orders of an interaction's factors that occur in the squeezed text ``typed``."""
    found = []
    # In a system, names start with the group.
    for prefix in {"", name[: name.find(".") + 1]}:
        factors = split_outside(name.removeprefix(prefix), ":")
        if 1 < len(factors) <= _MOST_REORDERED and all(squeezed(f) in typed for f in factors):
            orders = (prefix + ":".join(order) for order in permutations(factors))
            found += [order for order in orders if order != name and squeezed(order) in typed]
    return found


def _refuse_leftover_names(code: str, names: Sequence[str]) -> None:
    if leftover := _LEFTOVER_NAME.search(code):
        typed = re.sub(r" _p(\d+)_ ", lambda found: names[int(found[1])], leftover[0])
        raise unknown("coefficient", typed, names)
