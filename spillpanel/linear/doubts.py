"""Doubts that any panel fit with a lagged outcome can raise."""

from spillpanel.estimation.groups import varies_within
from spillpanel.formula.design import in_sample
from spillpanel.formula.specification import Specification
from spillpanel.linear.sample import EstimationSample

# From here on, the bias of about (1 + own lag) / periods is under 0.05 for a typical own lag.
_MANY_PERIODS = 30


def lagged_outcomes(
    specification: Specification, group: str, sample: EstimationSample
) -> list[str]:
    """The regressors that hold the equation's own outcome, in any period."""
    return [c.name for c in sample.columns if specification.carries_outcome(group, c.term, group)]


def within_bias_doubts(
    specification: Specification, group: str, sample: EstimationSample, remedy: str
) -> list[str]:
    """Nickell's (1981) bias of least squares with unit effects."""
    bracketed = {column.name for column in sample.columns if column.term.endogenous}
    lagged = [
        name for name in lagged_outcomes(specification, group, sample) if name not in bracketed
    ]
    periods = len(sample.design.rows) / sample.units.size
    if not lagged or periods >= _MANY_PERIODS:
        return []
    return [
        f"The within estimate is biased: {lagged[0]} holds an earlier outcome, and units have "
        f"{periods:.3g} periods on average. An own lag comes out too low, by about "
        f"{1 / periods:.2f} to {2 / periods:.2f}, and the other terms take that up. Use {remedy}."
    ]


def weight_doubts(specification: Specification, group: str, sample: EstimationSample) -> list[str]:
    design = sample.design
    if (
        design.weights is None
        or not design.has_periods
        or not lagged_outcomes(specification, group, sample)
    ):
        return []
    if not varies_within(design.weights, in_sample(design.panel._rows.unit, design.rows)):
        return []
    return [
        f"The weights ({design.selection.weights_name}) change within units, beside a lagged "
        "outcome. If they respond to earlier outcomes, the estimates are biased. Use each unit's "
        "first weight, as from groupby(unit)[column].transform('first')."
    ]
