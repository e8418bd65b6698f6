"""What a covariance is, and how the options of ``fit`` choose one."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from spillpanel.data.frames import name_list
from spillpanel.errors import SpillpanelError, check_choice, listed
from spillpanel.estimation.groups import Groups, group_sums
from spillpanel.estimation.iv.solver import LinearFit
from spillpanel.estimation.linear import whitener
from spillpanel.linear.sample import EstimationSample
from spillpanel.linear.small_sample import Adjustment, SmallSample
from spillpanel.results.facts import ErrorFacts

# From groups of rows to the sums of their scores: variables by groups.
GroupScores = Callable[[Groups], np.ndarray]
_FEW_DEGREES = 10
COVARIANCES: dict[str, type[Covariance]] = {}


class Estimate(Protocol):
    """Coefficients, and what each group's errors add to them."""

    @property
    def params(self) -> np.ndarray: ...

    def scores(self, groups: Groups) -> np.ndarray: ...


class UnitScores(NamedTuple):
    """An `Estimate` with one score for each of the ``units``. Finer groups get the ``refusal``."""

    params: np.ndarray
    by_unit: np.ndarray
    units: Groups
    refusal: str

    @property
    def by_unit_only(self) -> bool:
        return True

    def scores(self, groups: Groups) -> np.ndarray:
        if groups is self.units:
            return self.by_unit
        owners = groups.around(self.units)
        if owners is None:
            raise SpillpanelError(self.refusal)
        return group_sums(self.by_unit, owners, groups.size)


class Variance(NamedTuple):
    matrix: np.ndarray
    df: float
    facts: ErrorFacts
    doubts: Sequence[str] = ()

    def noting(self, detail: str) -> Variance:
        """With a few words on the method, for the summary."""
        return self._replace(facts=replace(self.facts, detail=detail))

    def by(self, what: str, detail: str, n_clusters: int | None = None) -> Variance:
        """For errors that follow something other than a column's groups."""
        count = n_clusters or self.facts.n_clusters
        return self._replace(facts=ErrorFacts(self.facts.cov_type, count, {}, False, detail, what))


@dataclass(frozen=True)
class Covariance:
    """A subclass with a ``name`` is a ``cov_type``, and its fields are keywords of ``fit``."""

    name: ClassVar[str]

    def __init_subclass__(cls) -> None:
        COVARIANCES[cls.name] = cls

    def ways(self, sample: EstimationSample) -> list[Groups]:
        """The groupings whose number of groups says how much the covariance has to go on."""
        return [sample.units]

    def meat(self, scores: GroupScores, sample: EstimationSample) -> np.ndarray:
        """The covariance of the scores' total. It also serves first-stage F and J tests."""
        sums = scores(self.ways(sample)[0])
        return sums @ sums.T

    def estimate(self, fit: Estimate, rule: SmallSample) -> Variance:
        """The coefficients' covariance, under a family's ``rule`` for small samples."""
        adjustment = rule.sandwich(self.ways(rule.sample))
        return self.variance(self.meat(fit.scores, rule.sample), adjustment, rule.sample)

    def variance(
        self, matrix: np.ndarray, adjustment: Adjustment, sample: EstimationSample
    ) -> Variance:
        """The adjusted ``matrix``, with the facts that a summary prints."""
        ways = self.ways(sample)
        named = {}
        if ways not in ([sample.rows], [sample.units]):
            named = {str(sample.panel.unit) if g is sample.units else g.name: g.size for g in ways}
        fewest = min(groups.size for groups in ways)
        facts = ErrorFacts(self.name, fewest, named, ways[0] is sample.rows)
        doubts = [doubt for groups in ways for doubt in sample.cluster_doubts.get(groups.name, ())]
        return Variance(adjustment.factor * matrix, adjustment.df, facts, doubts)

    def at_least(
        self, default: Variance, matrix: np.ndarray, df: float, sample: EstimationSample
    ) -> Variance:
        """``matrix``, raised to the default covariance in each direction where it falls short.

        A covariance with few degrees of freedom is often too small by chance.
        """
        root = whitener(default.matrix)
        ratios, directions = np.linalg.eigh(root @ matrix @ root.T)
        axes = default.matrix @ root.T @ directions
        raised = default.matrix + (axes * np.maximum(ratios - 1, 0)) @ axes.T
        found = self.variance(raised, Adjustment(1.0, min(df, default.df)), sample)
        if found.df >= _FEW_DEGREES:
            return found
        doubt = (
            f"With cov_type={self.name!r}, this sample has only {found.df:.1f} degrees of freedom, "
            "so the standard errors are rough and the tests weak."
        )
        return found._replace(doubts=[doubt])

    def default(self, fit: Estimate, rule: SmallSample) -> Variance:
        return COVARIANCES[rule.default_type(fit)]().estimate(fit, rule)

    def linear(self, fit: Estimate) -> LinearFit:
        """The fit, for a covariance that needs its instruments and residuals apart."""
        if not isinstance(fit, LinearFit):
            raise SpillpanelError(
                f"cov_type={self.name!r} needs estimates that are one weighted sum of the rows' "
                "errors, and this model's come from several stages. Pass cov_type='cluster'."
            )
        return fit


@dataclass(frozen=True)
class ErrorOptions:
    """``cov_type=`` and the covariance's own keywords, as the user gave them."""

    cov_type: str | None = None
    keywords: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, cov_type: str | None, **keywords: Any) -> ErrorOptions:
        check_choice("cov_type=", cov_type, [*COVARIANCES, None])
        for key in keywords.keys() - covariance_keywords().keys():
            raise TypeError(
                f"fit() got an unexpected keyword argument {key!r}. Beside the model's own "
                f"options, it takes those of the covariances: {listed(covariance_keywords())}."
            )
        given = {key: value for key, value in keywords.items() if name_list(value)}
        return cls(cov_type, given)

    def covariance(self, default: str) -> Covariance:
        """Without a ``cov_type``: the ``default``, or else the first that takes the keywords."""
        takers = covariance_keywords()
        name = self.cov_type or default
        for key in self.keywords:
            if self.cov_type is None and name not in takers[key]:
                name = takers[key][0]
        for key in self.keywords:
            if name not in takers[key]:
                raise SpillpanelError(
                    f"{key}= belongs to cov_type={listed(takers[key])}, not to {name!r}. Leave out "
                    "one of the two."
                )
        return COVARIANCES[name](**self.keywords)


def covariance_keywords() -> dict[str, list[str]]:
    """Each keyword, and the covariances that take it."""
    takers: dict[str, list[str]] = {}
    for name, kind in COVARIANCES.items():
        for own in fields(kind):
            takers.setdefault(own.name, []).append(name)
    return takers
