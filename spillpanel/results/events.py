"""An event study's paths, read from the coefficients on a policy's leads and lags."""

import ast
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from spillpanel.errors import SpillpanelError, check_choice, listed, warn
from spillpanel.formula.quoting import hide_backticks, unquote
from spillpanel.formula.restrictions import squeezed
from spillpanel.results.hypothesis import critical_value

OWN = "own"


class _Shifted(NamedTuple):
    """A coefficient's variable, the networks that carry it, and how many periods ago."""

    variable: str
    networks: tuple[str, ...]
    delay: int
    differenced: bool


def event_paths(
    params: pd.Series,
    cov: np.ndarray,
    df: float,
    policy: str,
    cumulative: bool | None,
    alpha: float,
) -> pd.DataFrame:
    """One row for each channel and period since the event."""
    check_choice("cumulative=", cumulative, [None, True, False])
    wanted = _peel(str(policy))
    terms = [_peel(name) for name in params.index]
    channels: dict[str, dict[int, int]] = {}
    differenced = set()
    others = []
    for position, (name, term) in enumerate(zip(params.index, terms, strict=True)):
        if term.variable != wanted.variable or (wanted.differenced and not term.differenced):
            others.append(name)
            continue
        positions = channels.setdefault(" @ ".join(term.networks) or OWN, {})
        if term.delay in positions and term.differenced in differenced:
            raise SpillpanelError(
                f"{params.index[positions[term.delay]]} and {name} stand for the same period of "
                "the same path. Keep one of them in the formula."
            )
        positions[term.delay] = position
        differenced.add(term.differenced)
    if len(differenced) != 1:
        raise SpillpanelError(
            f"An event study needs leads and lags of {policy!r} alone, or of its diff() alone, and "
            f"the fit has {listed(params.index)}. Write them as in lead(x, 1:3) + lag(x, 0:4)."
        )
    mention = re.compile(rf"(?<![\w.]){re.escape(wanted.variable)}(?![\w.])")
    if beside := [name for name in others if mention.search(squeezed(name))]:
        warn(
            f"The path leaves out {listed(beside)}, through which {policy} acts too. It shows the "
            "effect where those terms are zero. For the whole effect, fit without them; for one "
            "group's, use subset=."
        )
    if cumulative is None:
        cumulative = differenced == {False}
    frames = []
    for channel, positions in channels.items():
        periods, weights = _weights(positions, len(params), cumulative)
        estimates = weights @ params.to_numpy()
        errors = np.sqrt(np.einsum("hk,kl,hl->h", weights, cov, weights))
        margin = critical_value(alpha, df) * errors
        figures = {
            "estimate": estimates,
            "std_error": errors,
            "conf_low": estimates - margin,
            "conf_high": estimates + margin,
        }
        frames.append(pd.DataFrame({"channel": channel, "period": periods, **figures}))
    return pd.concat(frames, ignore_index=True)


def _weights(
    positions: dict[int, int], size: int, cumulative: bool
) -> tuple[list[int], np.ndarray]:
    """The periods of a path, and each one's weights on the coefficients."""
    periods = sorted(positions)
    weights = np.eye(size)[[positions[period] for period in periods]]
    if not cumulative:
        return periods, weights
    if periods != list(range(min(periods[0], 0), max(periods[-1], -1) + 1)):
        raise SpillpanelError(
            f"The leads and lags skip a period ({listed(periods)}), so their sum is no path. Add "
            "the missing ones, or pass cumulative=False."
        )
    # Schmidheiny and Siegloch (2023): sums of distributed lags, with the period before as base.
    sums = np.vstack([np.zeros(size), weights.cumsum(axis=0)])
    periods.insert(0, periods[0] - 1)
    return periods, sums - sums[periods.index(-1)]


def _peel(name: str) -> _Shifted:
    try:
        tree = ast.parse(hide_backticks(name).strip(), mode="eval").body
    except SyntaxError:
        return _Shifted(squeezed(name), (), 0, False)
    networks: list[str] = []
    delay = 0
    differenced = False
    while isinstance(tree, ast.Call) and tree.args:
        function = ast.unparse(tree.func)
        others = [*tree.args[1:], *(keyword.value for keyword in tree.keywords)]
        if function in ("netmean", "netlag") and others:
            networks.append(unquote(ast.unparse(others.pop(0))))
        elif function not in ("lag", "lead", "diff"):
            break
        periods = getattr(others[0], "value", None) if others else 1
        if not isinstance(periods, int) or (function == "diff" and (differenced or periods != 1)):
            break
        differenced |= function == "diff"
        delay += {"lag": periods, "netlag": periods, "lead": -periods}.get(function, 0)
        tree = tree.args[0]
    return _Shifted(squeezed(unquote(ast.unparse(tree))), tuple(networks), delay, differenced)
