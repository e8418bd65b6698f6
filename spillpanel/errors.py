"""The package's one error and one warning, and helpers that word them."""

import difflib
import importlib
import math
import os
import sys
import warnings
from collections.abc import Collection, Iterable
from types import FrameType, ModuleType
from typing import Any

import numpy as np

_PACKAGE_FOLDER = os.path.dirname(__file__) + os.sep


class SpillpanelError(ValueError):
    """Input that cannot give a right answer. The message names the cause and the remedy.

    Examples
    --------
    >>> import spillpanel as spp
    >>> try:
    ...     spp.datasets.load("countries")
    ... except spp.SpillpanelError as error:
    ...     print(error)
    Unknown data set 'countries'. Did you mean 'counties'? ...
    """


class SpillpanelWarning(UserWarning):
    """A doubt about a result. Summaries repeat it under their last table.

    Examples
    --------
    >>> import warnings
    >>> import spillpanel as spp
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", spp.SpillpanelWarning)  # make doubts fatal
    """


def caller() -> tuple[FrameType, int]:
    """The nearest frame outside the package, and its stack level for our caller."""
    frame = sys._getframe(1)
    level = 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
        frame = frame.f_back
        level = level + 1
    return frame, level


def warn(*messages: str) -> None:
    """Warn at the user's own line."""
    for message in messages:
        warnings.warn(message, SpillpanelWarning, stacklevel=caller()[1])


def counted(number: int, noun: str) -> str:
    """``counted(1200, "row")`` is ``"1,200 rows"``."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def shown(value: Any) -> str:
    """A value as the user would type it, without numpy's wrappers."""
    if isinstance(value, str):
        return repr(str(value))
    if isinstance(value, tuple):
        return f"({', '.join(map(shown, value))})"
    return str(value)


def listed(values: Iterable[Any], limit: int = 8) -> str:
    items = [shown(value) for value in values]
    rest = f" and {len(items) - limit:,} more" if len(items) > limit else ""
    return ", ".join(items[:limit]) + rest if items else "none"


def unknown(kind: str, name: Any, choices: Collection[Any]) -> SpillpanelError:
    """The error for a name that is not among ``choices``."""
    close = difflib.get_close_matches(str(name), [str(choice) for choice in choices], n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    return SpillpanelError(f"Unknown {kind} {shown(name)}.{hint} Available: {listed(choices, 20)}.")


def check_choice(kind: str, value: Any, choices: Collection[Any]) -> None:
    value = value.item() if isinstance(value, np.generic) else value
    if not any(isinstance(value, type(choice)) and value == choice for choice in choices):
        raise unknown(kind, value, choices)


def check_count(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < least:
        raise SpillpanelError(
            f"{name} must be a whole number of at least {least}, not {shown(value)}."
        )
    return int(value)


def check_number(name: str, value: Any, low: float = -np.inf, high: float = np.inf) -> float:
    is_number = hasattr(value, "__float__") and np.ndim(value) == 0 and not isinstance(value, bool)
    if not is_number or not math.isfinite(value) or not low <= value <= high:
        span = f" from {low:g}" if math.isfinite(low) else ""
        span += f" to {high:g}" if math.isfinite(high) else ""
        raise SpillpanelError(f"{name} must be a number{span}, not {shown(value)}.")
    return float(value)


def check_alpha(alpha: Any) -> None:
    if isinstance(alpha, str) or not hasattr(alpha, "__float__") or not 0 < alpha < 1:
        raise SpillpanelError(
            f"alpha must lie between 0 and 1, not {shown(alpha)}. For 5%, pass alpha=0.05."
        )


def seeded(seed: Any) -> np.random.Generator:
    """The generator for a user's ``seed``."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise SpillpanelError(f"seed must be a whole number from 0, not {shown(seed)}.") from None


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or name the extra that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.split('.')[0]}, which comes with spillpanel's '{extra}' extra. "
            f'In your copy of spillpanel, run: pip install ".[{extra}]"'
        ) from error
