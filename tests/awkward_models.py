"""One simulated data set, and every formula model behind one call, for the awkward inputs."""

import warnings
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import pandas as pd
from cases import simulate
from doubts import Doubt

import spillpanel as spp
from spillpanel.models.network_panel.options import INSTRUMENT_SETS

UNITS, PERIODS = 60, 9


@cache
def _case():
    case = simulate(units=UNITS, periods=PERIODS, seed=3)
    rng = np.random.default_rng(0)
    case.data["w"], case.data["v"] = rng.normal(size=(2, len(case.data)))
    return case


def edges():
    return _case().edges.copy()


def network(links=None, **options):
    return spp.Network.from_edges(edges() if links is None else links, weight="weight", **options)


def _network_panel(instruments, data, terms, net):
    formula = f"y ~ lag(y) + netlag(y, net) + {terms} + cluster_time(g)"
    model = spp.NetworkPanel.from_formula(formula, data, "id", "t", {"net": net})
    return model.fit(instruments, collapse=instruments == "gmm", diagnostics=False)


def _system(data, terms, net):
    formula = f"y ~ lag(y) + netlag(b.v, net) + {terms} + cluster_time(g)"
    panels = {group: spp.Panel(data, "id", "t") for group in "ab"}
    return spp.SpilloverSystem.from_formulas({"a": formula}, panels, {"net": net}).fit()["a"]


def _spatial_factor(data, terms, net):
    formula = f"y ~ lag(y) + netmean(y, net) + {terms}"
    model = spp.SpatialFactorPanel.from_formula(formula, data, "id", "t", {"net": net})
    return model.fit(instrument_factors=0, error_factors=1)


def _dynamic(data, terms, net):
    formula = f"y ~ lag(y) + netlag(y, net) + {terms}"
    instruments = f"gmm(y + netlag(y, net), 2, 3, collapse=True) + iv({terms})"
    model = spp.DynamicPanel.from_formula(formula, data, "id", "t", {"net": net}, instruments)
    return model.fit(diagnostics=False)


def _likelihood(data, terms, net):
    formula = f"y ~ netmean(y, net) + z1 + {terms}"
    model = spp.SpatialPanel.from_formula(formula, data, "id", "t", {"net": net}, "both")
    return model.fit(diagnostics=False)


def _peers(data, terms, net):
    formula = f"y ~ netmean(y, net) + {terms} + absorb(g)"
    return spp.PeerEffects.from_formula(formula, data, "id", {"net": net}).fit()


def _shocks(data, terms, net):
    return spp.RelationshipShocks.from_formula(f"y + v ~ {terms}", data, "id", "g", "t").fit()


def _prepared(data, terms, net):
    prepared = spp.RelationshipShocks.prepare(data, "y", "amount", "id", "g", "t")
    return spp.RelationshipShocks.from_formula(f"dp + dq ~ {terms}", prepared, "id", "g", "t").fit()


def _regress(data, terms, net):
    return spp.regress(f"y ~ {terms} + absorb(id)", data, cluster_by="id")


def _panel():
    return _case().data.copy()


def _section():
    return _panel().query("t == 2004").reset_index(drop=True)


def _register():
    """Firms are ``id``, and banks ``g``."""
    rng = np.random.default_rng(1)
    data = spp.simulate.relationship_design(12, PERIODS, firms=UNITS).draw(seed=1).data
    data = data.rename(columns={"firm": "id", "bank": "g", "period": "t", "dp": "y", "dq": "v"})
    x, w = rng.normal(size=(2, len(data)))
    return data.assign(t=data.t + 2000, x=x, w=w, amount=np.exp(data.v / 20))


@dataclass(frozen=True)
class Model:
    """``doubts`` are those that the model raises on its small sample, as it stands."""

    name: str
    estimate: object
    data: object
    doubts: tuple = ()

    def fit(self, data=None, terms="x + w", net=None):
        data = self.data() if data is None else data
        return self.estimate(data, terms, network() if net is None else net)

    @cache  # noqa: B019
    def baseline(self):
        with warnings.catch_warnings():
            for doubt in self.doubts:
                warnings.filterwarnings("ignore", doubt.value)
            return self.fit()

    def __str__(self):
        return self.name


_DOUBTS_BY_SET = {"gmm": (Doubt.SMALL_CLUSTERS,)}
NETWORK_PANELS = [
    Model(name, partial(_network_panel, name), _panel, _DOUBTS_BY_SET.get(name, ()))
    for name in INSTRUMENT_SETS
]
PANELS = [
    *NETWORK_PANELS,
    Model("system", _system, _panel, (Doubt.WEAK,)),
    Model("dynamic", _dynamic, _panel),
    Model("likelihood", _likelihood, _panel),
    Model("spatial-factor", _spatial_factor, _panel, (Doubt.NOISY_WEIGHT,)),
]
PEERS = Model("peers", _peers, _section, (Doubt.WEAK,))
REGRESS = Model("regress", _regress, _panel)
_FEW_BANKS = (Doubt.SMALL_GAP, Doubt.FEW_EFFECTIVE_CLUSTERS)
SHOCKS = Model("shocks", _shocks, _register, _FEW_BANKS)
PREPARED = Model("prepared", _prepared, _register, (*_FEW_BANKS, Doubt.SIGN_PATTERN))
WITH_NETWORKS = [*PANELS, PEERS]
WITH_PERIODS = [*PANELS, SHOCKS, PREPARED]
WITH_SLOPES = [*WITH_NETWORKS, REGRESS]
ALL = [*WITH_SLOPES, SHOCKS, PREPARED]


def series(rows=120):
    rng = np.random.default_rng(2)
    values = rng.normal(size=(rows, 4))
    values[1:, 1] += 0.8 * values[:-1, 0]
    return pd.DataFrame(values, pd.date_range("2001", periods=rows, freq="MS"), list("abcd"))
