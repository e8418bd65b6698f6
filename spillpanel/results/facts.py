"""What a result keeps of its fit: plain records, which outlive the data."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from spillpanel.networks.aligned import NetworkFacts
from spillpanel.results.hypothesis import HypothesisTest


@dataclass(frozen=True)
class PanelFacts:
    """``holes`` counts the units' missing periods; None if there are some, but not counted."""

    units: int
    unit_name: Hashable
    periods: int
    first: str
    last: str
    step: str
    holes: int | None
    time_name: Hashable = None


@dataclass(frozen=True)
class SampleFacts:
    """``n_clusters`` groups have their own period effects; 0 if periods have none.

    ``terms`` lists the coefficients of each term that has columns under other names. ``labels``
    are those that came with the data.
    ``free_effects`` is the rank of the effects and the constant; None until it is counted.
    """

    rows: int
    lost: Mapping[str, int]
    networks: Mapping[str, NetworkFacts]
    absorbed: Mapping[str, int]
    panel: PanelFacts | None = None
    unit_effects: bool = False
    n_clusters: int = 0
    cluster_name: str | None = None
    weights: str | None = None
    subset: str | None = None
    terms: Mapping[str, Sequence[str]] = field(default_factory=dict)
    labels: Mapping[str, str] | None = None
    free_effects: int | None = None


@dataclass(frozen=True)
class ErrorFacts:
    """``clusters`` counts the groups of each ``cluster_by=`` column. Else they are ``by``."""

    cov_type: str
    n_clusters: int
    clusters: Mapping[str, int]
    by_row: bool = False
    detail: str = ""
    by: str = "unit"


@dataclass(frozen=True)
class InstrumentFacts:
    """``strength`` is the conditional F of each term for which it was measured.

    ``exogenous`` terms are marked by ``exog()``, and ``by_own_past`` ones by ``endog()``.
    """

    count: int
    endogenous: Sequence[str] = ()
    outside: Sequence[str] = ()
    strength: Mapping[str, float] = field(default_factory=dict)
    exogenous: Sequence[str] = ()
    by_own_past: Sequence[str] = ()


class Check(NamedTuple):
    """A row of ``result.checks``. One that is a rule of thumb has no ``test``.

    A flag puts the tests of all coefficients in doubt, unless it names some ``terms``.
    """

    name: str
    null: str
    statistic: float
    test: HypothesisTest | None
    flagged: bool
    terms: tuple[str, ...] = ()


class Goodness(NamedTuple):
    rsquared: float
    within: float
    outcome_mean: float | None = None


@dataclass(frozen=True)
class Facts:
    """All that a summary is made from.

    ``tests`` holds None for a test that could not be computed. ``caveats`` are reasons why tests
    may reject too often, each with the terms that it hits. ``own`` is the family's record.
    """

    sample: SampleFacts
    errors: ErrorFacts
    instruments: InstrumentFacts
    own: Any = None
    tests: Mapping[str, HypothesisTest | None] = field(default_factory=dict)
    caveats: Mapping[str, Sequence[str]] = field(default_factory=dict)
    goodness: Goodness | None = None
    checks: Sequence[Check] = ()
