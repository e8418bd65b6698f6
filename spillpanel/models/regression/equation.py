"""A regression's sample, and the instruments of its brackets."""

import numpy as np

from spillpanel.errors import SpillpanelError, counted, listed
from spillpanel.estimation.effects.absorbed import Absorbed
from spillpanel.estimation.groups import chunks
from spillpanel.estimation.linear import independent_columns, orthonormalizer
from spillpanel.formula.cross_section import refuse_periods
from spillpanel.formula.design import Design, build_design
from spillpanel.formula.evaluate import Evaluator
from spillpanel.formula.specification import ONLY_GROUP, Specification
from spillpanel.linear.sample import EstimationSample, absorbed_effects, marked

# If less of a regressor is its own, cross products give fewer than seven digits.
_GRAM_SUFFICES = 1e-9


class Equation(EstimationSample[Absorbed]):
    """``instruments`` hold the exogenous regressors, then the outside ones that add to those."""

    def __init__(self, evaluator: Evaluator) -> None:
        design = _without_singletons(build_design(evaluator, ONLY_GROUP, unit_effects=False))
        self.solves_finely = not any(column.term.endogenous for column in design.regressors)
        super().__init__(design, *absorbed_effects(design))
        self.endogenous = np.array([column.term.endogenous for column in self.columns])
        self.instruments = self.regressors
        self.instrument_columns = self.columns
        self.outside_names: list[str] = []
        if self.endogenous.any():
            self._choose_instruments()

    def instrument_basis(self) -> np.ndarray:
        """The instruments; for nearly collinear regressors, an orthonormal basis of them."""
        if self.least_remainder >= _GRAM_SUFFICES:
            return self.instruments
        regressors = self.regressors
        pieces = (regressors[:, chunk] for chunk in chunks(len(self.outcome)))
        return orthonormalizer(regressors @ regressors.T, pieces) @ regressors

    def _choose_instruments(self) -> None:
        exogenous = marked(self.columns, ~self.endogenous)
        values = np.vstack([self.regressors[~self.endogenous], self.outside])
        useful = independent_columns(values @ values.T)[len(exogenous) :]
        if not useful.all():
            dropped = [column.name for column in marked(self.design.instruments, ~useful)]
            self.doubts.append(
                f"Dropped {counted(len(dropped), 'instrument')}, absorbed by {self.effects_name} "
                f"or collinear with others: {listed(dropped)}."
            )
        outside = marked(self.design.instruments, useful)
        if len(outside) < self.endogenous.sum():
            inside = [column.name for column in marked(self.columns, self.endogenous)]
            raise SpillpanelError(
                f"The model is not identified: {counted(len(inside), 'endogenous regressor')} "
                f"({listed(inside)}) but {counted(len(outside), 'usable outside instrument')}. Add "
                f"instruments that vary apart from the regressors and {self.effects_name}."
            )
        self.instruments = values[np.append(np.ones(len(exogenous), dtype=bool), useful)]
        self.instrument_columns = [*exogenous, *outside]
        self.outside_names = [column.name for column in outside]


def check_formula(specification: Specification, has_periods: bool) -> None:
    """Refuse formulas that a regression would answer wrongly."""
    formula = specification.formulas[ONLY_GROUP]
    if len(formula.outcomes) != 1 or not formula.regressors:
        raise SpillpanelError(
            "regress takes one outcome and at least one regressor. For several outcomes, use "
            "fit_many; for a sum, write I(a + b)."
        )
    if not has_periods:
        refuse_periods(specification, "In regress, pass unit= and time=.")
    specification.refuse_endog(
        "which absorbed effects would make invalid. Use NetworkPanel, or name the instruments with "
        "[x ~ z]"
    )
    specification.refuse_exog_outcome(ONLY_GROUP)
    for term in (*formula.regressors, *formula.instruments):
        shared = specification.carries_outcome(ONLY_GROUP, term, ONLY_GROUP, "neighbours now")
        if shared and not term.endogenous:
            raise SpillpanelError(
                f"{term.name} holds the neighbours' outcome of the same period, so it is "
                f"endogenous. Use an earlier value, or instrument it with [{term.name} ~ z], as by "
                "the neighbours' covariates."
            )


def _without_singletons(design: Design) -> Design:
    """A row that has an effect to itself says nothing, and would flatter the errors."""
    while design.absorbed:
        singles = [(np.bincount(groups.codes) == 1, groups) for groups in design.absorbed]
        marks = [single.take(groups.codes) for single, groups in singles if single.any()]
        if not marks:
            break
        alone = np.logical_or.reduce(marks)
        if alone.all():
            raise SpillpanelError(
                "Every row has an absorbed effect to itself. Use coarser effects."
            )
        design = design.without(alone, "only row of an absorbed effect")
    return design
