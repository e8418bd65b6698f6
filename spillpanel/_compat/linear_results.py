"""Turn the dicts that linear models' results held in format 1 into today's records."""

from typing import Any

import numpy as np

from spillpanel.data.storage import MIGRATIONS
from spillpanel.linear.covariances.base import ErrorOptions
from spillpanel.models.network_panel import describe, diagnosis, options, results
from spillpanel.models.peer_effects import fitting as peers
from spillpanel.models.peer_effects.results import PeerEffectsResults
from spillpanel.models.regression.results import RegressionResults
from spillpanel.models.spatial_factor.describe import FactorFacts, Spectrum
from spillpanel.models.spatial_factor.options import FitOptions as FactorOptions
from spillpanel.models.spatial_factor.results import SpatialFactorPanelResults
from spillpanel.networks.aligned import NetworkFacts
from spillpanel.results.facts import (
    ErrorFacts,
    Facts,
    Goodness,
    InstrumentFacts,
    PanelFacts,
    SampleFacts,
)
from spillpanel.results.hypothesis import HypothesisTest

_Old = dict[str, Any]


def _network_panel(state: _Old) -> None:
    old = state["_facts"]
    names = np.array(state["_names"])
    chosen = _options(state, options.FitOptions)
    corrected = chosen.steps == 2 and old["n_instruments"] > len(names)
    strength = dict(zip(state["_names"], old.get("strength", ()), strict=False))
    marks = {diagnosis.WEAK: old.get("weak", []), diagnosis.OVERFIT: old.get("overfit", [])}
    state["_facts"] = Facts(
        _sample(old),
        _errors(state, "Windmeijer's correction" if corrected else ""),
        InstrumentFacts(old["n_instruments"], old["endogenous"], old["outside"], strength),
        describe.EquationFacts(old["group"], old["exact_rank"], corrected),
        {key: test and HypothesisTest(**test) for key, test in old.get("tests", {}).items()},
        {caveat: names[np.flatnonzero(hit)].tolist() for caveat, hit in marks.items()},
    )


def _spatial_factor(state: _Old) -> None:
    old = state["_facts"]
    chosen = _options(state, FactorOptions)
    spectra = {
        name: Spectrum(each["shares"], each["count"]) for name, each in old["spectra"].items()
    }
    state["_facts"] = Facts(
        _sample(old),
        _errors(state, "spread of the units' slopes" if chosen.mean_group else ""),
        InstrumentFacts(old["n_instruments"], old["instrumented"], old["sources"], old["strength"]),
        FactorFacts(
            old["slopes"],
            old["lags"][-1],
            old["n_factors"],
            spectra,
            old["variances"],
            old["bridged"],
        ),
        {"hansen": HypothesisTest(**old["j_test"])} if old["j_test"] else {},
        dict.fromkeys(old["caveats"], tuple(state["_names"])),
    )


def _peer_effects(state: _Old) -> None:
    old = state["_facts"]
    _options(state, peers.PeerOptions)
    strength = {term: old["strength"][state["_names"].index(term)] for term in old["endogenous"]}
    weak = [term for term, value in strength.items() if value < peers.WEAK_BELOW]
    state["_facts"] = Facts(
        _sample(old),
        _errors(state, "HC0" if state["cov_type"] == "robust" else ""),
        InstrumentFacts(old["n_instruments"], old["endogenous"], (), strength),
        peers.PeerFacts(old["dropped_instruments"], old["peer_sum"]),
        {"hansen": HypothesisTest(**old["hansen"])} if old["hansen"] else {},
        {peers.WEAK: weak, peers.BINDING: state["_names"] if old["binding"] else ()},
        Goodness(float(old["rsquared"]), float(old["within"])),
    )


def _regression(state: _Old) -> None:
    old = state["_facts"]
    clusters = old["clusters"]
    fewest = min(clusters.values(), default=state["nobs"])
    errors = ErrorFacts(
        state["cov_type"], fewest, clusters, not clusters, "" if clusters else "HC1"
    )
    goodness = Goodness(float(old["rsquared"]), float(old["within"]))
    state["_options"] = ErrorOptions.of(None, cluster_by=list(clusters) or None)
    state["_facts"] = Facts(
        _sample(old), errors, InstrumentFacts(len(state["_names"])), goodness=goodness
    )


def _options(state: _Old, record: type) -> Any:
    old = dict(state["_options"])
    errors = ErrorOptions.of(old.pop("cov_type", None), cluster_by=old.pop("cluster_by", None))
    state["_options"] = record(**old, errors=errors)
    return state["_options"]


def _errors(state: _Old, detail: str) -> ErrorFacts:
    old = state["_facts"]
    if groups := old.get("error_groups"):
        (name,) = np.ravel(state["_options"].errors.keywords["cluster_by"])
        return ErrorFacts(state["cov_type"], groups, {str(name): groups}, False, detail)
    return ErrorFacts(
        state["cov_type"], old.get("units", state["nobs"]), {}, "units" not in old, detail
    )


def _sample(old: _Old) -> SampleFacts:
    networks = {name: NetworkFacts(**facts) for name, facts in old.get("networks", {}).items()}
    if "units" not in old:
        return SampleFacts(old["rows"], old["lost"], networks, old["absorbed"])
    holes = old.get("holes", 0 if old.get("balanced") else None)
    first, last = old["span"]
    panel = PanelFacts(
        old["units"], old["unit_name"], old["periods"], first, last, old["step"], holes
    )
    clusters = old.get("clusters", 1) if old["time_effects"] else 0
    return SampleFacts(
        old["rows"], old["lost"], networks, {}, panel, True, clusters, old["cluster_name"]
    )


MIGRATIONS[results.NetworkPanelResults] = _network_panel
MIGRATIONS[SpatialFactorPanelResults] = _spatial_factor
MIGRATIONS[PeerEffectsResults] = _peer_effects
MIGRATIONS[RegressionResults] = _regression
