"""The checks of every fit: is there something else that can pass for a peer effect?"""

from collections.abc import Iterator

import numpy as np

from spillpanel.errors import SpillpanelError, counted
from spillpanel.estimation.iv.instruments import Instruments
from spillpanel.estimation.iv.solver import LinearFit, Moments
from spillpanel.estimation.linear import independent_columns
from spillpanel.formula.nodes import Column, walk
from spillpanel.formula.specification import ONLY_GROUP
from spillpanel.linear.covariances.base import Covariance, Variance
from spillpanel.linear.effective_clusters import check_effective_clusters, shares_of
from spillpanel.linear.shared_shocks import Findings, Residuals, check_shared_shocks
from spillpanel.models.peer_effects.equation import PeerEquation
from spillpanel.results.facts import Check
from spillpanel.results.hypothesis import HypothesisTest, single_test

_LEVEL = 0.01
_REPAIR_FIRST = " Repair the other flagged checks first: they can cause this."


def check_errors(
    equation: PeerEquation,
    estimate: LinearFit,
    instruments: np.ndarray,
    covariance: Covariance,
    variance: Variance,
    hansen: HypothesisTest | None,
) -> Findings:
    """``instruments`` are the first step's, and ``estimate`` has the slopes alone."""
    if equation.perfect_fit_doubts(estimate.residuals):
        return Findings([], [])
    origin = _origin(equation, instruments, covariance, variance.df)
    shared = _shared_shocks(equation, estimate, covariance, variance.matrix)
    checks = [*origin.checks, *shared.checks]
    first = _REPAIR_FIRST if origin.doubts else ""
    doubts = [*origin.doubts, *(doubt + first for doubt in shared.doubts)]
    if hansen:
        flagged = hansen.pvalue < _LEVEL
        checks.insert(
            0, Check("Hansen's J", "valid instruments", hansen.statistic, hansen, flagged)
        )
        if flagged:
            first = _REPAIR_FIRST if doubts else ""
            doubts.append(
                f"The J test rejects the instruments (p = {hansen.pvalue:.3f}), so the estimates "
                "may be biased. Add netmean(x, layer) for each covariate and layer that may "
                f"matter, or instrument an endogenous covariate with [x ~ z].{first}"
            )
    few = check_effective_clusters(equation, covariance, shares_of(estimate))
    return Findings(checks, doubts).joined(few)


def _shared_shocks(
    equation: PeerEquation, estimate: LinearFit, covariance: Covariance, cov: np.ndarray
) -> Findings:
    count = len(equation.columns)
    now = equation.endogenous
    clusters = np.zeros(len(equation.outcome), dtype=np.intp) if equation.has_intercept else None
    if absorbed := equation.design.absorbed:
        clusters = max(absorbed, key=lambda groups: groups.size).codes
    simultaneous = equation.regressors[now], cov[-count:, -count:][np.ix_(now, now)]
    residuals = Residuals(
        estimate.residuals,
        clusters,
        serial=False,
        simultaneous=simultaneous if now.any() else None,
        factor_remedy=None,
    )
    return check_shared_shocks(equation, residuals, covariance)


def _origin(
    equation: PeerEquation, instruments: np.ndarray, covariance: Covariance, df: float
) -> Findings:
    """Adding c to a variable adds c times each row's total weight to its network term.

    Where those totals differ, as between isolates and the rest, no intercept takes that up.
    """
    totals = equation.uneven_totals()
    if not totals:
        return Findings([], [])
    added = equation.effects.remove(np.array(list(totals.values())))
    given = np.vstack([equation.regressors, added])
    new = independent_columns(given @ given.T)[-len(added) :]
    if not new.any():
        return Findings([], [])
    added = added[new]
    try:
        fit = Moments(
            equation.outcome,
            np.vstack([equation.regressors, added]),
            Instruments.dense(np.vstack([instruments, added])),
        ).solve()
    except SpillpanelError:
        return Findings([], [])
    slopes = fit.params[-len(added) :]
    # A sandwich alone is far too small for an indicator of a handful of isolates.
    influence = fit.instruments.times(fit.influence[-len(added) :])
    classical = np.mean(fit.residuals**2) * np.sum(influence**2, axis=1)
    variances = np.maximum(np.diag(covariance.meat(fit.scores, equation))[-len(added) :], classical)
    layers = [layer for layer, keep in zip(totals, new, strict=True) if keep]
    checks = []
    doubts = []
    for layer, slope, spread in zip(layers, slopes, variances, strict=True):
        null = f"having peers in {layer} has no effect of its own"
        test = single_test("Check of the origin", null, slope, spread, 0.0, df)
        flagged = test.pvalue < _LEVEL / len(layers)
        linked = totals[layer] != 0
        kind = "Isolates" if np.allclose(totals[layer][linked], 1) else "Total weight"
        checks.append(Check(f"{kind}, {layer}", "no effect", test.statistic, test, flagged))
        if flagged:
            doubts.append(_origin_doubt(equation, layer, totals[layer]))
    return Findings(checks, doubts)


def _origin_doubt(equation: PeerEquation, layer: str, totals: np.ndarray) -> str:
    complete = next(_complete_columns(equation), None)
    term = f"netmean({complete}.notna(), {layer})"
    if complete is None:
        term = f"a column of 1s, named one, to the data, and netmean(one, {layer})"
    linked = totals != 0
    if not np.allclose(totals[linked], 1):
        return (
            f"The weights of {layer!r} do not sum to 1, and their sum matters by itself, so the "
            f"estimates depend on where the variables' zeros lie. Add {term} to the formula."
        )
    return (
        f"Isolates in {layer!r} ({counted(int(np.sum(~linked)), 'unit')}) differ from the rest. "
        "Their peers' means count as 0, so the estimates depend on where the variables' zeros "
        f"lie. Add {term} to the formula: it is 1 for those who have peers."
    )


def _complete_columns(equation: PeerEquation) -> Iterator[str]:
    """Names that a formula can use bare, other than the outcome's; the formula's own first."""
    specification = equation.specification
    frame = equation.panel._frame
    outcome = {
        use.column for use in specification.uses(ONLY_GROUP, equation.design.formula.outcomes[0])
    }
    parts = (part for node in specification.nodes[ONLY_GROUP].values() for part in walk(node))
    own = [part.name for part in parts if isinstance(part, Column)]
    for name in (*own, *frame.columns):
        usable = isinstance(name, str) and name.isidentifier() and name not in outcome
        if usable and name in frame and frame[name].notna().to_numpy().all():
            yield str(name)
