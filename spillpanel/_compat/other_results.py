"""Turn the dicts that connectedness and shock results held in format 1 into today's records."""

from typing import Any

from spillpanel.data.storage import MIGRATIONS
from spillpanel.models.connectedness.common_factors import CommonFactors
from spillpanel.models.connectedness.describe import VarFacts
from spillpanel.models.connectedness.fitting import Estimates, VarOptions
from spillpanel.models.connectedness.results import ConnectednessResults
from spillpanel.models.connectedness.rolling import RollingConnectedness
from spillpanel.models.relationship_shocks.facts import ShockFacts
from spillpanel.models.relationship_shocks.model import RelationshipShocks
from spillpanel.models.relationship_shocks.register import IdColumns
from spillpanel.models.relationship_shocks.results import RelationshipShocksResults
from spillpanel.models.relationship_shocks.streaming import Streamed
from spillpanel.results.hypothesis import HypothesisTest


def _common_factors(state: dict[str, Any]) -> None:
    state["_settings"] = tuple(state.pop("_facts").items())


def _connectedness(state: dict[str, Any]) -> None:
    old = dict(state["_facts"])
    old["span"] = " to ".join(old["span"])
    state["_facts"] = VarFacts(VarOptions(**state.pop("_options")), state["lags"], **old)
    state["_estimates"] = Estimates(**state.pop("_arrays"))


def _rolling(state: dict[str, Any]) -> None:
    old = state["_facts"]
    state["_facts"] = VarFacts(VarOptions(**old["options"]), old["lags"], old["factors"])


def _shocks_model(state: dict[str, Any]) -> None:
    state["_columns"] = IdColumns(*state["_columns"])
    state["_streamed"] = state["_streamed"] and Streamed(*state["_streamed"])


def _shocks(state: dict[str, Any]) -> None:
    old = dict(state["_facts"])
    old |= {"columns": IdColumns(*old["columns"]), "two_way": HypothesisTest(**old["two_way"])}
    state["_facts"] = ShockFacts(n_firms=old.pop("firm"), n_banks=old.pop("bank"), **old)


MIGRATIONS[CommonFactors] = _common_factors
MIGRATIONS[ConnectednessResults] = _connectedness
MIGRATIONS[RollingConnectedness] = _rolling
MIGRATIONS[RelationshipShocks] = _shocks_model
MIGRATIONS[RelationshipShocksResults] = _shocks
