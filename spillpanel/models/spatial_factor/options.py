"""The options of a fit, checked once."""

from dataclasses import dataclass

from spillpanel.data.limits import check_at_most
from spillpanel.errors import SpillpanelError, check_choice, check_count
from spillpanel.estimation.factors import CRITERIA
from spillpanel.linear.covariances.base import ErrorOptions

_MOST_INSTRUMENT_LAGS = 1000
_MOST_SPATIAL_ORDER = 100


@dataclass(frozen=True)
class FitOptions:
    instrument_lags: int
    max_factors: int
    standardize: bool
    mean_group: bool
    steps: int
    weight: str
    criterion: str
    instrument_factors: int | None
    error_factors: int | None
    spatial_order: int
    double_defactor: bool | None
    errors: ErrorOptions
    diagnostics: bool = True

    def __post_init__(self) -> None:
        check_at_most("instrument_lags", self.instrument_lags, 0, _MOST_INSTRUMENT_LAGS)
        check_at_most("spatial_order", self.spatial_order, 0, _MOST_SPATIAL_ORDER)
        check_count("max_factors", self.max_factors, 0)
        for name in ("instrument_factors", "error_factors"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name), 0)
        check_choice("standardize=", self.standardize, [True, False])
        check_choice("diagnostics=", self.diagnostics, [True, False])
        check_choice("mean_group=", self.mean_group, [True, False])
        check_choice("double_defactor=", self.double_defactor, [None, True, False])
        check_choice("steps=", check_count("steps", self.steps), [1, 2])
        check_choice("weight=", self.weight, ["stata", "paper"])
        check_choice("criterion=", self.criterion, CRITERIA)
        if not self.second_stage and (self.weight != "stata" or self.error_factors is not None):
            cause = "mean_group=True" if self.mean_group else "steps=1"
            raise SpillpanelError(
                f"weight= and error_factors= belong to the second stage, and {cause} has none. "
                "Leave them out."
            )
        if self.one_variance and (self.weight != "paper" or not self.second_stage):
            raise SpillpanelError(
                "cov_type='unadjusted' is the variance of the paper's second stage. Pass "
                "weight='paper' with it, without steps=1 or mean_group=True."
            )

    @property
    def one_variance(self) -> bool:
        return self.errors.cov_type == "unadjusted"

    @property
    def second_stage(self) -> bool:
        return self.steps == 2 and not self.mean_group

    @property
    def defactors_twice(self) -> bool:
        return self.mean_group if self.double_defactor is None else self.double_defactor
