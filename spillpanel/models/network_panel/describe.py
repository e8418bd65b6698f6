"""The words in which summaries and tables describe a network fit."""

from typing import Any, NamedTuple

from spillpanel.linear.summary import Description
from spillpanel.models.network_panel.options import FitOptions
from spillpanel.results.facts import Facts


class EquationFacts(NamedTuple):
    """Without ``exact_rank``, the number of period effects is an upper bound."""

    group: str
    exact_rank: bool


def describe(facts: Facts, options: FitOptions, n_regressors: int) -> Description:
    instruments = facts.instruments
    details = {
        options.instruments: True,
        f"depth {options.max_depth}": options.max_depth,
        "collapsed": options.collapse,
        "leave-one-out": options.leave_one_out,
    }
    chosen = ", ".join(word for word, used in details.items() if used)
    table_rows: dict[str, Any] = {"Instruments": chosen}
    method = "exactly identified"
    if instruments.count > n_regressors:
        method = "two-step GMM" if options.steps == 2 else "one-step GMM"
        table_rows["Number of instruments"] = instruments.count
    rows = [("Instruments", f"{chosen} ({instruments.count:,}, {method})")]
    if instruments.endogenous:
        rows.append(("Endogenous", ", ".join(instruments.endogenous)))
        rows.append(("Instrumented by", ", ".join(instruments.outside)))
    remarks = []
    if not facts.own.exact_rank and facts.errors.cov_type == "jackknife":
        remarks.append(
            "Movers tie so many clusters together that the jackknife's small-sample factor uses an "
            "upper bound on the number of effects. The errors are slightly conservative."
        )
    title = f"Equation for {facts.own.group}" if facts.own.group else "Network panel"
    return Description(title, rows, table_rows, remarks)
