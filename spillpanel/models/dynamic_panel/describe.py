"""The words in which summaries and tables describe a GMM fit."""

from typing import Any

from spillpanel.linear.summary import Description
from spillpanel.models.dynamic_panel.diagnosis import LEVELS
from spillpanel.models.dynamic_panel.options import FitOptions
from spillpanel.report.layout import simple_layout
from spillpanel.results.facts import Facts
from spillpanel.results.summary import fixed

_STEPS = {1: "one step", 2: "two steps", "iterated": "iterated"}
_TRANSFORMS = {"fd": "first differences", "fod": "forward orthogonal deviations"}


def describe(facts: Facts, options: FitOptions) -> Description:
    own = facts.own
    estimator = "System GMM" if options.system else "Difference GMM"
    steps = _STEPS[options.steps] if own.spare else "exactly identified"
    rows = [("Estimator", f"{estimator}, {steps}"), ("Transform", _TRANSFORMS[options.transform])]
    if options.first_weight != "full":
        rows.append(("First weight", options.first_weight))
    rows.append(("Instruments", f"{facts.instruments.count:,}"))
    table_rows: dict[str, Any] = {"Estimator": estimator, "Steps": options.steps}
    if options.transform == "fod":
        table_rows["Transform"] = "orthogonal"
    table_rows["Number of instruments"] = facts.instruments.count
    tests = {
        "AR(1) (p)": facts.tests.get("serial 1"),
        "AR(2) (p)": facts.tests.get("serial 2"),
        "Sargan (p)": facts.tests.get("sargan"),
        "Hansen's J (p)": facts.tests.get("hansen"),
        "Difference-in-Hansen, levels (p)": own.differences.get(LEVELS),
    }
    table_rows |= {label: fixed(test.pvalue, 3) for label, test in tests.items() if test}
    header = ["Instruments", "transformed", "levels", "difference-in-Hansen", "p"]
    lines = []
    for label, transformed, in_levels in own.counts:
        test = own.differences.get(label)
        figures = [test._statistic_text(), fixed(test.pvalue, 3)] if test else ["", ""]
        lines.append([label, f"{transformed:,}", f"{in_levels:,}", *figures])
    shown = [0, 1, *([2] if options.system else []), *([3, 4] if own.differences else [])]
    layout = simple_layout(
        [header[at] for at in shown], ([line[at] for at in shown] for line in lines)
    )
    return Description("Dynamic panel", rows, table_rows, layouts=[layout], shows_fit=False)
