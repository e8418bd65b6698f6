"""The controls' coefficients, which are Gamma in De Jonghe and Lewis's equation 42."""

from typing import Any

import pandas as pd

from spillpanel.errors import SpillpanelError
from spillpanel.estimation.groups import varies_within
from spillpanel.formula.parse import parse_formula
from spillpanel.models.regression.model import regress
from spillpanel.models.regression.results import RegressionResults


def control_regressions(model: Any) -> dict[str, RegressionResults]:
    """Each change on the controls and effects, from the very values that the model partials out."""
    parsed = parse_formula(model.formula)
    if not parsed.regressors:
        raise SpillpanelError(
            "The formula has no controls. Put them on its right side, as in 'dp + dq ~ x'."
        )
    register = model._read()
    # A backtick would end the quoting of a name.
    names = [name.replace("`", "") for name in [*model.endog_names, *register.controls]]
    frame = pd.DataFrame(register.values.T, columns=names)

    def add(name: Any, codes: Any) -> str:
        name = str(name).replace("`", "")
        while name in frame and not (frame[name].to_numpy() == codes).all():
            name += "_"
        frame[name] = codes
        return name

    ids = register.ids
    cluster_by = [add(ids[role].labels.name, ids[role].codes) for role in ("firm", "bank")]
    absorbed = zip(parsed.absorbed, register.absorbed, strict=True)
    effects = [add(term.name, codes) for term, codes in absorbed]
    periods = ids["time"].codes
    implied = any(not varies_within(periods, codes) for codes in register.absorbed)
    if model._time_effects and periods.any() and not implied:
        effects.append(add(ids["time"].labels.name, periods))
    terms = [f"`{name}`" for name in names[2:]]
    terms += [f"absorb(`{name}`)" for name in dict.fromkeys(effects)]
    if not (effects or parsed.intercept or model._time_effects):
        terms.insert(0, "0")
    return {
        outcome: regress(
            f"`{name}` ~ {' + '.join(terms)}", frame, cluster_by=cluster_by, context={}
        )
        for outcome, name in zip(model.endog_names, names, strict=False)
    }
