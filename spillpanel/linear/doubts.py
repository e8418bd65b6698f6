"""Doubts that any panel fit with a lagged outcome can raise."""

from spillpanel.estimation.groups import varies_within
from spillpanel.formula.columns import DesignColumn
from spillpanel.formula.design import in_sample
from spillpanel.linear.sample import EstimationSample

# From here on, the bias of about (1 + own lag) / periods is under 0.05 for a typical own lag.
_MANY_PERIODS = 30


def lagged_outcomes(sample: EstimationSample) -> list[DesignColumn]:
    """The regressors that hold the equation's own outcome, in any period."""
    design = sample.design
    return [
        c
        for c in sample.columns
        if design.specification.carries_outcome(design.group, c.term, design.group)
    ]


def within_is_biased(sample: EstimationSample) -> bool:
    """Nickell's (1981) bias of least squares with unit effects."""
    short = len(sample.design.rows) < _MANY_PERIODS * sample.units.size
    return short and any(not column.term.endogenous for column in lagged_outcomes(sample))


def within_bias_doubts(sample: EstimationSample, remedy: str) -> list[str]:
    if not within_is_biased(sample):
        return []
    name = next(column.name for column in lagged_outcomes(sample) if not column.term.endogenous)
    periods = len(sample.design.rows) / sample.units.size
    return [
        f"The within estimate is biased: {name} holds the outcome of another period, and units "
        f"have {periods:.3g} periods on average. An own lag comes out too low, by up to "
        f"{2 / periods:.2f}, and the other terms take that up. Use {remedy}."
    ]


def weight_doubts(sample: EstimationSample) -> list[str]:
    design = sample.design
    if design.weights is None or not design.has_periods or not lagged_outcomes(sample):
        return []
    if not varies_within(design.weights, in_sample(design.panel._rows.unit, design.rows)):
        return []
    return [
        f"The weights ({design.selection.weights_name}) change within units, beside a lagged "
        "outcome. If they respond to earlier outcomes, the estimates are biased. Use each unit's "
        "first weight, as from groupby(unit)[column].transform('first')."
    ]


def many_instrument_doubts(count: int, groups: int, of_what: str, remedy: str) -> list[str]:
    """``of_what`` counts the ``groups`` in words."""
    doubt = (
        f"There are {count:,} instruments for {of_what}. So many pull the estimates towards the "
        f"biased fixed-effects ones, and rob Hansen's test of power. {remedy}"
    )
    return [doubt] if 2 * count > groups else []
