"""The words in which summaries and tables describe a network fit."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from spillpanel.linear.summary import Description, wrapped
from spillpanel.models.network_panel.options import FitOptions
from spillpanel.results.facts import Facts

_METHODS = {"within": "within", "corrected": "within, bias-corrected"}


class EquationFacts(NamedTuple):
    """Without ``exact_rank``, the number of period effects is an upper bound."""

    group: str
    exact_rank: bool
    two_step: bool


def describe(facts: Facts, options: FitOptions, names: Sequence[str]) -> Description:
    instruments = facts.instruments
    rows = [("Estimator", _METHODS[options.method])] if options.method != "iv" else []
    table_rows: dict[str, Any] = dict(rows)
    if options.method == "iv":
        chosen = (
            _instrument_set(options) if len(instruments.exogenous) < len(names) else "regressors"
        )
        table_rows["Instruments"] = chosen
        method = "exactly identified"
        if instruments.count > len(names):
            method = "two-step GMM" if facts.own.two_step else "one-step GMM"
            table_rows["Number of instruments"] = instruments.count
        rows.append(("Instruments", f"{chosen} ({instruments.count:,}, {method})"))
    others = {*instruments.exogenous, *instruments.by_own_past, *instruments.endogenous}
    kinds = {
        "Exogenous": instruments.exogenous,
        "Predetermined": [name for name in names if name not in others],
        "Endogenous, by own past": instruments.by_own_past,
        "Endogenous": instruments.endogenous,
        "Instrumented by": instruments.outside,
    }
    rows += [(kind, line) for kind, terms in kinds.items() for line in wrapped(terms)]
    remarks = []
    if not facts.own.exact_rank and facts.errors.cov_type == "jackknife":
        remarks.append(
            "Movers tie so many clusters together that the jackknife's small-sample factor uses an "
            "upper bound on the number of effects. The errors are slightly conservative."
        )
    title = f"Equation for {facts.own.group}" if facts.own.group else "Network panel"
    return Description(title, rows, table_rows, remarks, shows_fit=options.method != "iv")


def _instrument_set(options: FitOptions) -> str:
    details = {
        str(options.instruments): True,
        f"from depth {options.min_depth}": options.min_depth > 1,
        f"depth {options.max_depth}": options.max_depth,
        "collapsed": options.collapse,
        "leave-one-out": options.leave_one_out,
    }
    return ", ".join(word for word, used in details.items() if used)
