"""The checks that come with every fit, as plain values that a result keeps without the data."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

import numpy as np

from spillpanel.errors import SpillpanelError
from spillpanel.estimation.iv.first_stage import WEAK_BELOW, pooled_strength, stages_on_blocks
from spillpanel.models.network_panel import residual_tests
from spillpanel.models.network_panel.fitting import Fit
from spillpanel.results.hypothesis import HypothesisTest

# A bias of half a standard error turns a 5% test into an 8% one.
_BIAS_THAT_MATTERS = 0.5
_ATTRITION_LEVEL = 0.01


def measure_instruments(fit: Fit) -> dict[str, Any]:
    """Each regressor's ``strength``, and its ``bias`` from instruments that overfit it."""
    equation, options, stages = fit.equation, fit.options, fit.stages
    if options.instruments == "gmm" and not options.collapse:
        stages = stages_on_blocks(fit.instruments, equation.outcome, equation.regressors)
    if stages is None:
        strength = pooled_strength(fit.instruments, equation.regressors)
        return {"strength": strength.tolist(), "bias": None}
    bias = None if options.leave_one_out else stages.bias(fit.estimate.params).tolist()
    return {"strength": stages.strength().tolist(), "bias": bias}


def diagnose(fit: Fit, cov: np.ndarray) -> tuple[dict[str, Any], list[str]]:
    """The figures and tests for the summary, and the doubts that they raise."""
    measures = measure_instruments(fit)
    tests: dict[str, HypothesisTest | None] = {}
    if fit.overidentified:
        try:
            tests["hansen"] = residual_tests.hansen_test(fit)
        except SpillpanelError:
            tests["hansen"] = None
    if fit.options.instruments == "gmm":
        for order in (1, 2):
            tests[f"serial {order}"] = residual_tests.serial_correlation_test(fit, cov, order)
    if not fit.equation.transform.rows.balanced:
        tests["attrition"] = residual_tests.attrition_test(fit)
    errors = np.sqrt(np.abs(np.diag(cov)))
    weak = np.array(measures["strength"]) < WEAK_BELOW
    biased = np.abs(measures["bias"] or np.zeros(len(cov))) > _BIAS_THAT_MATTERS * errors
    measures |= {"weak": weak.tolist(), "overfit": biased.tolist()}
    doubts = _instrument_doubts(fit, measures)
    attrition = tests.get("attrition")
    if attrition is not None and attrition.pvalue < _ATTRITION_LEVEL:
        doubts.append(
            f"Units leave after unusual outcomes: their last residual is {attrition.estimate:.3g} "
            f"on average (z = {attrition.statistic:.1f}). Such attrition biases the estimates. "
            "Add the causes of exit as regressors; balancing the panel is no cure."
        )
    stored = {key: test and asdict(test) for key, test in tests.items()}
    return {**measures, "tests": stored}, doubts


def _instrument_doubts(fit: Fit, measures: dict[str, Any]) -> list[str]:
    names, doubts = [column.name for column in fit.equation.columns], []
    strength, bias = measures["strength"], measures["bias"]
    weak = [f"{names[at]} (F = {strength[at]:.1f})" for at in np.flatnonzero(measures["weak"])]
    if weak:
        doubts.append(
            f"The instruments are weak for {_first_few(weak)}; an F below {WEAK_BELOW} means that "
            "estimates and errors can mislead. Use anderson_rubin_test() and anderson_rubin_set(), "
            "which stay valid, or try another instruments= set."
        )
    biased = [f"{names[at]} by about {bias[at]:.2g}" for at in np.flatnonzero(measures["overfit"])]
    if biased:
        gmm = fit.options.instruments == "gmm"
        doubts.append(
            f"The instruments overfit, which shifts {_first_few(biased)}: over half a standard "
            "error, so tests reject too often. Pass "
            + ("collapse=True or a max_depth=." if gmm else "leave_one_out=True.")
        )
    return doubts


def _first_few(items: list[str]) -> str:
    return ", ".join(items[:5]) + (f" and {len(items) - 5} more" if len(items) > 5 else "")
