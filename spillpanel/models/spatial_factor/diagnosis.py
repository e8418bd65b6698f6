"""What a fit shows about itself: figures for the summary, and doubts."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from spillpanel.errors import counted, listed
from spillpanel.estimation.factors import Components
from spillpanel.formula.specification import ONLY_GROUP
from spillpanel.models.spatial_factor.fitting import Fit
from spillpanel.models.spatial_factor.roles import peel
from spillpanel.results.hypothesis import HypothesisTest, chi2_test

WEAK_BELOW = 10
_EIGENVALUES_KEPT = 12
_FEWEST_PERIODS, _UNITS_PER_INSTRUMENT = 20, 10
_MANY_HOLES, _UNEQUAL_SCALES = 0.2, 10


def diagnose(fit: Fit) -> tuple[dict[str, Any], list[str]]:
    """Plain values for a result to keep without the data, and the fit's doubts."""
    sample, instruments = fit.sample, fit.instruments
    spectra = {f"instruments, lag {lag}": found for lag, found in instruments.components.items()}
    counts = {"instruments": instruments.count}
    if fit.errors is not None:
        spectra["errors"], counts["errors"] = fit.errors, fit.errors.count
    facts = sample.facts()
    strength = [] if fit.options.mean_group else fit.moments.strength(sample.instrumented)
    test = _j_test(fit)
    facts |= {
        "n_instruments": fit.n_instruments,
        "slopes": len(sample.columns),
        "sources": list(instruments.spreads),
        "lags": list(instruments.components),
        "n_factors": counts,
        "spectra": {name: _spectrum(found) for name, found in spectra.items()},
        "variances": fit.variances,
        "strength": dict(zip(facts["instrumented"], strength, strict=False)),
        "j_test": test and asdict(test),
    }
    facts["caveats"] = list(_inference_doubts(fit, facts["strength"]))
    doubts = [*sample.doubts, *facts["caveats"], *_factor_doubts(fit)]
    doubts += [*_hole_doubts(fit, spectra), *_mean_group_doubts(fit), *_stability_doubts(fit)]
    if test and test.pvalue < 0.05:
        doubts.append(
            f"The J test rejects the instruments (p = {test.pvalue:.3f}). A covariate may be "
            "endogenous, a factor may be missing, or slopes may differ between units. Try more "
            "factors, [x ~ z] or mean_group=True."
        )
    return facts, doubts


def _spectrum(found: Components) -> dict[str, Any]:
    shares = found.eigenvalues[: max(_EIGENVALUES_KEPT, found.count + 1)] / found.eigenvalues.sum()
    return {"shares": shares.tolist(), "count": found.count}


def _j_test(fit: Fit) -> HypothesisTest | None:
    if fit.j_statistic is None:
        return None
    df = fit.n_instruments - len(fit.sample.columns)
    test = chi2_test("Hansen's J test", "the instruments are valid", fit.j_statistic, df)
    caveat = (
        "With weight='paper' the estimate does not minimise J, which then rejects too often if "
        "the errors' variances differ. The default weight gives the usual test."
    )
    return replace(test, warnings=(caveat,)) if fit.options.weight == "paper" else test


def _inference_doubts(fit: Fit, strength: dict[str, float]) -> Iterator[str]:
    (periods, units), options = fit.sample.grid.shape, fit.options
    weak = {name: value for name, value in strength.items() if value < WEAK_BELOW}
    if weak:
        yield (
            f"The instruments are weak for {listed(weak)} (F as low as {min(weak.values()):.1f}), "
            "so estimates may be biased and tests reject too often. Add covariates or outside "
            "instruments that move them; with neighbours' covariates, try spatial_order=2."
        )
    efficient = options.second_stage and options.weight == "stata"
    if efficient and units < _UNITS_PER_INSTRUMENT * fit.n_instruments:
        yield (
            f"With {counted(units, 'unit')} for {counted(fit.n_instruments, 'instrument')}, "
            "Stata's weight is noisy and its standard errors are too small. Compare with "
            "weight='paper'."
        )
    if periods < _FEWEST_PERIODS and fit.instruments.count:
        yield (
            f"With {counted(periods, 'period')}, the factors and their number are poorly "
            "estimated, and tests may reject too often: the method needs a long panel. Compare "
            "several factor counts, or use NetworkPanel, which suits short panels."
        )


def _factor_doubts(fit: Fit) -> Iterator[str]:
    options, spreads = fit.options, fit.instruments.spreads
    errors = fit.errors.count if fit.errors else 0
    chosen = {"instruments": (options.instrument_factors, fit.instruments.count)}
    chosen["errors"] = options.error_factors, errors
    for name, (fixed, count) in chosen.items():
        if fixed is None and 1 < count == options.max_factors:
            yield (
                f"The {name} have {count} factors, the most that max_factors= allows, so there "
                "may be more. Raise it, and look at plot_scree()."
            )
    small, large = min(spreads, key=spreads.__getitem__), max(spreads, key=spreads.__getitem__)
    ratio = spreads[large] / spreads[small]
    if fit.instruments.count and not options.standardize and ratio > _UNEQUAL_SCALES:
        yield (
            f"{large} varies {ratio:,.0f} times as much as {small}, so the instruments' factors "
            "follow the largest variables, and the estimates depend on the units of measurement. "
            "Pass standardize=True."
        )
    if (fit.instruments.count or errors) and (common := _common_regressors(fit)):
        yield (
            f"All units share the values of {listed(common)} in each period, so the effect cannot "
            "be told from that of a common factor. Do not interpret those coefficients. If you "
            "leave them out, the factors stand in for them."
        )


def _common_regressors(fit: Fit) -> list[str]:
    grid, found = fit.sample.grid, []
    starts = np.searchsorted(grid.rows, [grid.index.blocks[p].start for p in grid.periods.tolist()])
    for column in fit.sample.columns:
        values = grid.on_rows(grid.lay_out(column.values))
        ranges = np.maximum.reduceat(values, starts) - np.minimum.reduceat(values, starts)
        if ranges.max() <= 1e-10 * np.ptp(values[starts]):
            found.append(column.name)
    return found


def _hole_doubts(fit: Fit, spectra: dict[str, Components]) -> Iterator[str]:
    grid = fit.sample.grid
    share = grid.holes / (grid.holes + len(grid.rows))
    if share > _MANY_HOLES:
        yield (
            f"{share:.0%} of the panel's cells are holes, and the method is meant for a few. "
            "Standard errors ignore that they were filled. Compare with a fit on the units and "
            "periods that are nearly complete."
        )
    if not all(found.converged for found in spectra.values()):
        yield (
            "The EM algorithm for the holes did not converge, so the factors are approximate. "
            "Drop the units or periods with few rows, or use fewer factors."
        )


def _mean_group_doubts(fit: Fit) -> Iterator[str]:
    if fit.unidentified is None:
        return
    grid = fit.sample.grid
    if fit.unidentified.any():
        units = grid.index.units[grid.units[fit.unidentified]]
        yield (
            f"A slope is not identified for {counted(len(units), 'unit')} ({listed(units, 5)}), "
            "as when a regressor never changes. As in Stata, such a slope counts as 0, which pulls "
            "the mean towards 0. See unit_params, or drop those units."
        )
    if 2 * fit.n_instruments > grid.counts.mean():
        yield (
            f"Each unit's fit has {fit.n_instruments} instruments for {grid.counts.mean():.0f} "
            "periods, so it comes close to least squares and shares its bias. Use fewer "
            "covariates or instrument_lags=, or the pooled estimator."
        )


def _stability_doubts(fit: Fit) -> Iterator[str]:
    """If all units move together, means over neighbours pass the move on in full."""
    equation = fit.sample.equation
    specification = equation.specification
    outcome = specification.nodes[ONLY_GROUP][equation.formula.outcomes[0].factors[0]]
    total, slopes = 0.0, fit.params[-len(fit.sample.columns) :]
    for column, slope in zip(fit.sample.columns, slopes, strict=True):
        base, _, path = peel(specification, column)
        if base == outcome:
            if not all(equation.networks[name].network._normalize for name in path):
                return
            total += slope
    if total >= 1:
        yield (
            f"The coefficients on the outcome's time and spatial lags add up to {total:.3f}, so "
            "shocks may not die out, and the method assumes that they do. Check "
            "spectral_radius(), and the outcome for a trend."
        )
