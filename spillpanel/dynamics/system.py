"""From any family's fitted equations to responses, impacts and stability."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spillpanel.data.limits import MOST_DRAWS, MOST_HORIZON, check_at_most, check_entries
from spillpanel.dynamics.impacts import EFFECTS, Impacts
from spillpanel.dynamics.impulse import SUBSETS, ImpulseResponse, Paths
from spillpanel.dynamics.linear_form import Covariate, FittedEquation, LinearForm
from spillpanel.dynamics.multipliers import Average, Multipliers, probe_batches
from spillpanel.dynamics.percentiles import DrawnResponses, draw_coefficients, settling
from spillpanel.dynamics.propagation import Channel, Feedback, Propagation, Route
from spillpanel.dynamics.shocks import read_shock
from spillpanel.dynamics.traces import own_by_factors
from spillpanel.errors import SpillpanelError, check_choice, counted, listed, seeded, shown, warn
from spillpanel.estimation import stability
from spillpanel.formula.specification import Specification
from spillpanel.results.base import Results
from spillpanel.results.hypothesis import HypothesisTest, single_test

UNIT_SHOCK = "(unit shock)"
_LARGEST_EXACT_TRACE = 3500
# A simulated trace's error falls with the root of units times probes.
_PROBE_ENTRIES = 1_000_000
_FEWEST_PROBES = 16
# With fewer, the 2.5% point lies beyond the most extreme draw.
_FEWEST_DRAWS = 39
_FEW_UNSETTLED = 0.01
_NEARLY_UNSTABLE = 0.95
# From this relative error on, the delta method's intervals for a multiplier cover too rarely.
_IMPRECISE = 0.2
_ROUNDING = 1e-10


@dataclass(eq=False, repr=False)
class Dynamics:
    """A result's equations in one period. With ``by_group``, labels start with the group."""

    result: Results
    specification: Specification
    equations: Mapping[str, FittedEquation]
    period: Any = None
    by_group: bool = False

    def __post_init__(self) -> None:
        self.form = LinearForm(self.specification, self.equations, self.period)
        self.frozen = self.form.frozen
        self.units = {group: self.frozen.units(group) for group in self.equations}
        sizes = {group: len(units) for group, units in self.units.items()}
        outcomes = {group: e.design.outcomes[0].values for group, e in self.equations.items()}
        spreads = {group: float(np.nanstd(values)) for group, values in outcomes.items()}
        self.system = Propagation(sizes, self.form.feedback(), self.result._params, spreads)

    def spectral_radius(self) -> float:
        radius = self._radius
        doubts = list(self.frozen.doubts)
        if not radius.converged:
            doubts.append(
                f"The spectral radius of {radius.value:.3f} is a measured rate of decay, and only "
                "approximate: the largest eigenvalues lie too close together to single one out."
            )
        warn(*doubts)
        return radius.value

    def impulse_response(
        self,
        shock: Any,
        horizon: int,
        size: float,
        cumulative: bool,
        bands: str,
        draws: int,
        seed: Any,
    ) -> ImpulseResponse:
        check_choice("bands=", bands, ["delta", "percentile"])
        draws = check_at_most("draws", draws, _FEWEST_DRAWS, MOST_DRAWS)
        rng = seeded(seed)
        horizon = check_at_most("horizon", horizon, 0, MOST_HORIZON)
        job = f"The responses of {self.system.size:,} units over {horizon:,} periods"
        check_entries(job, 4 * self.system.size * (horizon + 1), "Use a shorter horizon.")
        check_choice("cumulative=", cumulative, [True, False])
        if not isinstance(size, Real) or not np.isfinite(size) or not size:
            raise SpillpanelError(f"size= must be a number other than 0, not {shown(size)}.")
        impulse = size * read_shock(shock, self.units, self.frozen.label)
        self._require_same_period_stability()
        doubts = list(self.frozen.doubts)
        if not self._dies_out and self._radius.value >= 1 - _ROUNDING:
            doubts.append(
                f"The spectral radius is {self._radius.value:.3f}, so shocks need not die out. "
                "Trust only the first horizons. If units follow trends of their own, model the "
                "outcome's growth."
            )
        subsets, averaging = self._subsets(impulse != 0)
        paths = []
        values = slopes = np.zeros(1)
        for change, change_slopes in self.system.responses(impulse, horizon):
            values = values + change if cumulative else change
            slopes = slopes + change_slopes if cumulative else change_slopes
            means = averaging @ values, self._errors(averaging @ slopes)
            paths.append((values, self._errors(slopes), *means))
        stacked = [np.array(part) for part in zip(*paths, strict=True)]
        df = float(self.result._df[self.system.coefficients].min(initial=np.inf))
        drawn = None
        drawn_means = None
        if bands == "percentile":
            params = self._drawn_params(draws, df, rng)
            drawn = DrawnResponses(self.system, params, impulse, horizon, cumulative)
            drawn_means = drawn.averages(averaging)
            doubts += _unsettled_doubts(draws - params.shape[1], draws)
        warn(*doubts)
        return ImpulseResponse(
            Paths(self._labels(), *stacked[:2]),
            Paths(subsets, *stacked[2:]),
            impulse,
            {group: self.specification.formulas[group].outcomes[0].name for group in self.units},
            df=df,
            period=self.frozen.label,
            cumulative=cumulative,
            remarks=self._remarks(),
            warnings=doubts,
            drawn=drawn,
            drawn_means=drawn_means,
        )

    def _drawn_params(self, draws: int, df: float, rng: np.random.Generator) -> np.ndarray:
        """A column for each draw in which a shock has a finite effect within its own period."""
        estimates = self.result._params
        check_entries("The drawn coefficients", len(estimates) * draws, "Use fewer draws=.")
        used = self.system.coefficients
        cov = self.result._cov[np.ix_(used, used)]
        params = np.repeat(estimates[:, None], draws, axis=1)
        params[used] = draw_coefficients(estimates[used], cov, df, draws, rng)
        kept = settling(self.system, params)
        if 2 * kept.sum() < draws:
            raise SpillpanelError(
                f"The same-period feedback settles in only {kept.sum():,} of {draws:,} draws, so "
                "no band bounds the response. Find stronger instruments for the same-period terms."
            )
        return params[:, kept]

    def impacts(self, horizon: str, exact: bool | None, probes: int | None, seed: Any) -> Impacts:
        check_choice("horizon=", horizon, ["long", "short"])
        check_choice("exact=", exact, [None, True, False])
        if probes is not None:
            probes = check_at_most("probes", probes, 2, MOST_DRAWS)
            if exact:
                raise SpillpanelError("probes= is for a simulated trace. Leave out exact=True.")
        self._require_same_period_stability()
        doubts = self._require_stability() if horizon == "long" else []
        variables, held_fixed = self.form.covariates()
        variables += [Covariate(UNIT_SHOCK, g, [Route(Channel(g, g))]) for g in self.units]
        feedback = self.system.long_run
        if horizon == "short":
            self._refuse_anticipation(variables)
            feedback = self.system.same_period
            variables = [
                Covariate(v.name, v.group, [route for route in v.routes if route.delay <= 0])
                for v in variables
            ]
        rng = seeded(seed)
        rows = []
        remarks = self._remarks()
        for group, units in self.units.items():
            count = _probe_count(len(units), exact, probes)
            rows += self._impacts_on(group, variables, feedback, count, rng)
        index = pd.Index([self._variable_name(variable) for variable in variables], name="variable")
        if self.by_group:
            index = pd.MultiIndex.from_product([pd.Index(list(self.units), name="group"), index])
        columns = [*EFFECTS, *(f"{effect}_se" for effect in EFFECTS), "trace_error", "df"]
        frame = pd.DataFrame(rows, index, columns)
        if frame["trace_error"].any():
            remarks.append(
                "Direct effects use a simulated trace. Its error, at most "
                f"{frame['trace_error'].max():.1e}, is part of the direct and indirect standard "
                "errors; more probes= shrink it."
            )
        doubts += [*self._precision_doubts(frame), *held_fixed, *dict.fromkeys(self.frozen.doubts)]
        warn(*doubts)
        df = frame.pop("df").to_numpy()
        return Impacts(frame, df, horizon, remarks, doubts, self._has_time, self.result)

    def systemic_importance(self, on: str | None) -> pd.DataFrame:
        weights = np.ones(self.system.size)
        if on is not None:
            check_choice("group in on=", on, [group for group in self.units if group])
            weights[:] = 0.0
            weights[self.system.blocks[on]] = 1.0
        self._require_same_period_stability()
        warn(*self._require_stability(), *self.frozen.doubts)
        values, slopes = self.system.reach(weights)
        columns = {"importance": values, "std_error": self._errors(slopes)}
        return pd.DataFrame(columns, self._labels())

    def multiplier(self) -> HypothesisTest:
        """The mean long-run response to a shock of 1 to every unit, tested against 1."""
        self._require_same_period_stability()
        warn(*self._require_stability(), *self.frozen.doubts)
        values, slopes = self.system.reach(np.ones(self.system.size))
        gradient = np.zeros((1, len(self.result._params)))
        gradient[0, self.system.coefficients] = slopes.mean(axis=0)
        cov, df = self.result._propagate(gradient)
        test = single_test("Social multiplier", "multiplier = 1", values.mean(), cov[0, 0], 1, df)
        return self.result._with_caveats(test, gradient)

    @property
    def _has_time(self) -> bool:
        return any(len(p._rows.blocks) > 1 for p in self.specification.panels.values())

    def _refuse_anticipation(self, variables: list[Covariate]) -> None:
        early = [v.name for v in variables if any(route.delay < 0 for route in v.routes)]
        if early and self.system.depth:
            raise SpillpanelError(
                f"A lead of {listed(early)} moves the outcome before the rise, and lagged outcomes "
                "carry that on, so no one period is the short run. Use impacts('long'), or fit "
                "without the lead."
            )

    def _precision_doubts(self, frame: pd.DataFrame) -> list[str]:
        own = [(group, f"{group}.{UNIT_SHOCK}") for group in self.units]
        shocks = frame.loc[own if self.by_group else [UNIT_SHOCK]]
        share = (shocks["total_se"] / shocks["total"].abs()).max()
        how_long = "cumulative=True" if self.system.depth else "horizon=0"
        doubt = (
            f"The multiplier of a unit shock has a standard error of {share:.0%} of its size. "
            "Intervals for these effects then cover the truth less often than they claim."
        )
        if hasattr(self.result, "impulse_response"):
            doubt += (
                f" For the multiplier, use impulse_response('all', {how_long}, bands='percentile')."
            )
        return [doubt] if share > _IMPRECISE else []

    def _impacts_on(
        self,
        group: str,
        variables: list[Covariate],
        feedback: Feedback,
        probes: int | None,
        rng: np.random.Generator,
    ) -> list[list[float]]:
        multipliers = Multipliers(feedback, group)
        channels = list(dict.fromkeys(route.channel for v in variables for route in v.routes))
        totals = {c: multipliers.total(c, len(self.frozen.rows(c.source))) for c in channels}
        local = [channel for channel in channels if channel.source == group]
        if any(route.channel.steps for route in feedback.routes):
            owns = {}
            traced = local
        else:
            # Without feedback along a network, a unit's own variable reaches nobody else.
            owns = {channel: totals[channel] for channel in local if not channel.steps}
            traced = [channel for channel in local if channel.steps]
        if traced:
            factored = own_by_factors(feedback, group, traced) if probes is None else None
            batches = probe_batches(multipliers.units, probes, self.system.size, rng)
            owns |= factored or multipliers.own(traced, batches)
        rows = []
        for variable in variables:
            own = multipliers.combine(variable.routes if variable.group == group else [], owns)
            total = multipliers.combine(variable.routes, totals)
            rounding = multipliers.rounding(variable.routes)
            rows.append(self._impact_row(own, total, probes is not None, rounding))
        return rows

    def _impact_row(
        self, own: Average, total: Average, simulated: bool, rounding: float
    ) -> list[float]:
        # The direct effect is the mean diagonal entry of the matrix of responses, and the total
        # its mean row sum. Errors are by the delta method, plus a simulated trace's noise.
        direct = own.terms.mean()
        count = len(own.terms)
        noise = own.terms.std(ddof=1) / np.sqrt(count) if simulated and count > 1 else 0.0
        values = np.array([direct, total.terms[0] - direct, total.terms[0]])
        gradients = np.array([own.gradient, total.gradient - own.gradient, total.gradient])
        cov, df = self.result._propagate(gradients)
        errors = np.sqrt(np.maximum(np.diag(cov), 0) + np.array([noise, noise, 0]) ** 2)
        # An effect that is zero by construction must not get a test from its rounding error.
        zero = np.abs(values) + errors <= rounding
        values[zero] = errors[zero] = 0.0
        return [*values, *errors, min(noise, errors[1]), df]

    @cached_property
    def _same_period_radius(self) -> stability.Radius:
        if not self.system.same_period.routes:
            return stability.Radius(0.0, True)
        return stability.spectral_radius(self.system.same_period.dot, self.system.size)

    @cached_property
    def _same_period_settles(self) -> bool:
        quickly = stability.dies_out(self.system.same_period.dot, self.system.size)
        return quickly or self._same_period_radius.value < 1 - _ROUNDING

    @cached_property
    def _radius(self) -> stability.Radius:
        system = self.system
        if not system.depth or not self._same_period_settles:
            return self._same_period_radius
        return stability.spectral_radius(system.advance, system.size * system.depth)

    @cached_property
    def _dies_out(self) -> bool:
        system = self.system
        return not system.depth or stability.dies_out(system.advance, system.size * system.depth)

    def _require_same_period_stability(self) -> None:
        if not self._same_period_settles:
            raise SpillpanelError(
                "The same-period feedback has a spectral radius of "
                f"{self._same_period_radius.value:.3f}, which is 1 or more, so it does not settle "
                "and a shock has no finite effect. Check the instruments of the same-period terms."
            )

    def _require_stability(self) -> list[str]:
        """Refuse a system with no long run, and return any doubt about one that barely has."""
        if self._dies_out:
            return []
        radius, converged = self._radius
        if radius >= 1 - (_ROUNDING if converged else 0.01):
            size = "1 or more" if converged else "approximate and not clearly below 1"
            raise SpillpanelError(
                f"The spectral radius is {radius:.3f}, which is {size}: shocks do not die out, so "
                "there is no long run. Use impulse_response() or impacts(horizon='short'), or "
                "model the outcome's growth."
            )
        doubt = (
            f"The spectral radius is {radius:.3f}. So close to 1, long-run figures swing with "
            "small changes in the coefficients, and their standard errors are rough."
        )
        return [doubt] if radius >= _NEARLY_UNSTABLE else []

    def _errors(self, slopes: np.ndarray) -> np.ndarray:
        used = self.system.coefficients
        variances = np.einsum("ij,ij->i", slopes @ self.result._cov[np.ix_(used, used)], slopes)
        return np.sqrt(np.maximum(variances, 0))

    def _labels(self) -> pd.Index:
        if not self.by_group:
            return next(iter(self.units.values())).rename("unit")
        parts = {group: pd.Series(0, units) for group, units in self.units.items()}
        return pd.concat(parts, names=["group", "unit"]).index

    def _subsets(self, shocked: np.ndarray) -> tuple[pd.MultiIndex, sparse.csr_array]:
        """Each group's subsets that have a unit, and the matrix that averages over them."""
        weights = {}
        for group, block in self.system.blocks.items():
            hit = shocked[block]
            for name, chosen in zip(SUBSETS, (np.ones_like(hit), hit, ~hit), strict=True):
                marks = np.zeros((1, len(shocked)))
                marks[0, block] = chosen
                if marks.any():
                    weights[group, name] = sparse.csr_array(marks / marks.sum())
        labels = pd.MultiIndex.from_tuples(weights, names=["group", "units"])
        return labels, sparse.vstack(list(weights.values()), format="csr")

    def _variable_name(self, variable: Covariate) -> str:
        prefix = f"{variable.group}."
        plain = not self.by_group and variable.group in self.units
        return variable.name if plain or prefix in variable.name else prefix + variable.name

    def _remarks(self) -> list[str]:
        remarks = []
        if self._has_time:
            remarks.append(f"Units, networks and clusters stay as in period {self.frozen.label}.")
        if any(t.periods for group in self.units for t in self.specification.network_terms(group)):
            remarks.append(
                "netlag() passes on deviations from the cluster mean, so a change that a whole "
                "cluster shares does not travel through it."
            )
        if any(equation.design.weights is not None for equation in self.equations.values()):
            remarks.append("The weights shape the estimates only: means count every unit alike.")
        if self.result.warnings:
            remarks.append(f"The fit has {counted(len(self.result.warnings), 'warning')}.")
        return remarks


def _unsettled_doubts(unsettled: int, draws: int) -> list[str]:
    doubt = (
        f"In {unsettled:,} of {draws:,} draws the same-period feedback does not settle. The bands "
        "leave those out, and are too narrow. Find stronger instruments for the same-period terms."
    )
    return [doubt] if unsettled > _FEW_UNSETTLED * draws else []


def _probe_count(units: int, exact: bool | None, probes: int | None) -> int | None:
    """The number of random vectors for a trace; None for the exact one."""
    if probes is not None:
        return probes
    if exact or (exact is None and units <= _LARGEST_EXACT_TRACE):
        return None
    return min(max(_PROBE_ENTRIES // units, _FEWEST_PROBES), 1000)
