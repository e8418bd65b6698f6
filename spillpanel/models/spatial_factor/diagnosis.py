"""What a fit shows about itself: figures for the summary, and doubts."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from spillpanel.errors import counted, listed
from spillpanel.estimation.factors import Components
from spillpanel.estimation.iv.strength import WEAK_BELOW, conditional_f
from spillpanel.formula.design import in_sample
from spillpanel.formula.specification import ONLY_GROUP
from spillpanel.linear.covariances.clustered import Clustered
from spillpanel.linear.results import FinishedFit
from spillpanel.linear.shared_shocks import Findings
from spillpanel.models.spatial_factor.describe import FactorFacts, Spectrum
from spillpanel.models.spatial_factor.error_checks import check_errors
from spillpanel.models.spatial_factor.fitting import Fit
from spillpanel.models.spatial_factor.roles import peel
from spillpanel.results.facts import Facts, InstrumentFacts
from spillpanel.results.hypothesis import HypothesisTest, chi2_test

_EIGENVALUES_KEPT = 12
_FEWEST_PERIODS = 20
_FEW_CLUSTERS = 20
_UNITS_PER_INSTRUMENT = 10
_MANY_HOLES = 0.2
_UNEQUAL_SCALES = 10


def finish(fit: Fit) -> FinishedFit:
    sample = fit.sample
    instruments = fit.instruments
    variance = fit.variance()
    spectra = {f"instruments, lag {lag}": found for lag, found in instruments.components.items()}
    counts = {"instruments": instruments.count}
    if fit.errors is not None:
        spectra["errors"] = fit.errors
        counts["errors"] = fit.errors.count
    instrumented = [sample.columns[at].name for at in sample.instrumented]
    strength = {}
    if not fit.options.mean_group:
        found = conditional_f(
            fit.moments, sample.instrumented, partial(fit.covariance.meat, sample=sample)
        )
        strength = dict(zip(instrumented, found.tolist(), strict=True))
    test = _j_test(fit)
    caveats = list(_inference_doubts(fit, strength, variance.facts.n_clusters))
    checked = Findings([], [])
    if fit.options.diagnostics:
        checked = check_errors(fit, variance.matrix, test)
    own = FactorFacts(
        slopes=len(sample.columns),
        last_lag=max(instruments.components),
        n_factors=counts,
        spectra={name: _spectrum(found) for name, found in spectra.items()},
        variances=fit.variances,
        bridged=sample.equation.bridged,
    )
    facts = Facts(
        sample.facts(int(sample.design.clusters.max()) + 1 if sample.equation.time_effects else 0),
        variance.facts,
        InstrumentFacts(fit.moments.rank, instrumented, list(instruments.spreads), strength),
        own,
        tests={"hansen": test} if test else {},
        caveats=dict.fromkeys(caveats, sample.names),
        checks=checked.checks,
    )
    doubts = [*sample.doubts, *caveats, *_factor_doubts(fit)]
    doubts += [*_hole_doubts(fit, spectra), *_mean_group_doubts(fit), *_stability_doubts(fit)]
    return FinishedFit(fit.params, variance, facts, [*doubts, *checked.doubts])


def _spectrum(found: Components) -> Spectrum:
    shares = found.eigenvalues[: max(_EIGENVALUES_KEPT, found.count + 1)] / found.eigenvalues.sum()
    return Spectrum(shares.tolist(), found.count)


def _j_test(fit: Fit) -> HypothesisTest | None:
    if fit.j_statistic is None:
        return None
    test = chi2_test(
        "Hansen's J test", "the instruments are valid", fit.j_statistic, fit.moments.spare
    )
    caveat = (
        "With weight='paper' the estimate does not minimise J, which then rejects too often if "
        "the errors' variances differ. The default weight gives the usual test."
    )
    if fit.options.one_variance:
        caveat = (
            "With cov_type='unadjusted', J and the standard errors take the errors to have one "
            "variance and no serial correlation, apart from their factors."
        )
    return replace(test, warnings=(caveat,)) if fit.options.weight == "paper" else test


def _inference_doubts(fit: Fit, strength: dict[str, float], clusters: int) -> Iterator[str]:
    periods, units = fit.sample.grid.shape
    weak = {name: value for name, value in strength.items() if value < WEAK_BELOW}
    if weak:
        yield (
            f"The instruments are weak for {listed(weak)} (F as low as {min(weak.values()):.1f}), "
            "so estimates may be biased and tests reject too often. Add covariates or outside "
            "instruments that move them; with neighbours' covariates, try spatial_order=2."
        )
    efficient = fit.options.second_stage and fit.options.weight == "stata"
    if efficient and units < _UNITS_PER_INSTRUMENT * fit.moments.rank:
        yield (
            f"With {counted(units, 'unit')} for {counted(fit.moments.rank, 'instrument')}, "
            "Stata's weight is noisy and its standard errors are too small. Compare with "
            "weight='paper'."
        )
    if isinstance(fit.covariance, Clustered) and clusters < min(_FEW_CLUSTERS, units):
        yield f"With only {counted(clusters, 'cluster')}, the standard errors are rough."
    if periods < _FEWEST_PERIODS and fit.instruments.count:
        yield (
            f"With {counted(periods, 'period')}, the factors and their number are poorly "
            "estimated, and tests may reject too often: the method needs a long panel. Add "
            "periods, or compare several factor counts. NetworkPanel suits short panels, but is "
            "biased if common shocks move units by different amounts."
        )


def _factor_doubts(fit: Fit) -> Iterator[str]:
    options = fit.options
    spreads = fit.instruments.spreads
    errors = fit.errors.count if fit.errors else 0
    chosen = {"instruments": (options.instrument_factors, fit.instruments.count)}
    chosen["errors"] = options.error_factors, errors
    for name, (fixed, count) in chosen.items():
        if fixed is None and 1 < count == options.max_factors:
            yield (
                f"The {name} have {count} factors, the most that max_factors= allows, so there "
                "may be more. Raise it, and look at plot_scree()."
            )
    small = min(spreads, key=spreads.__getitem__)
    large = max(spreads, key=spreads.__getitem__)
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
    grid = fit.sample.grid
    found = []
    starts = np.searchsorted(grid.rows, [grid.index.blocks[p].start for p in grid.periods.tolist()])
    for column in fit.sample.columns:
        values = in_sample(column.values, grid.rows)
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
            "Drop the units or periods with few rows."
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
    if 2 * fit.moments.rank > grid.counts.mean():
        yield (
            f"Each unit's fit has {fit.moments.rank} instruments for {grid.counts.mean():.0f} "
            "periods, so it comes close to least squares and shares its bias. Use fewer "
            "covariates or instrument_lags=, or the pooled estimator."
        )


def _stability_doubts(fit: Fit) -> Iterator[str]:
    """If all units move together, means over neighbours pass the move on in full."""
    equation = fit.sample.equation
    specification = equation.specification
    outcome = specification.nodes[ONLY_GROUP][equation.formula.outcomes[0].factors[0]]
    total = 0.0
    slopes = fit.params[-len(fit.sample.columns) :]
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
            "spectral_radius(). If the outcome wanders or trends, fit its changes, as with diff()."
        )
