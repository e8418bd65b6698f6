"""Everything a user hands to a formula model: formulas, panels, networks and functions."""

from __future__ import annotations

import copy
import operator
from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import reduce
from itertools import chain
from typing import Any

from spillpanel.data.frames import column_names
from spillpanel.data.panel import Panel
from spillpanel.data.storage import check_format, stamped
from spillpanel.errors import SpillpanelError, unknown
from spillpanel.formula.functions import visible_names
from spillpanel.formula.instrument_list import parse_instruments
from spillpanel.formula.nodes import NetworkTerm, Node, Use, uses, walk
from spillpanel.formula.parse import Factor, Term, factors_of, parse_formula
from spillpanel.formula.resolve import Resolver
from spillpanel.formula.selection import Selection, check_weights, read_selection
from spillpanel.formula.stored_functions import pack, unpack
from spillpanel.networks.aligned import AlignedNetwork, SplicedNetwork
from spillpanel.networks.network import Network

# The group of a model that has only one.
ONLY_GROUP = ""


class Specification:
    """Formulas, by group, with every name resolved against the data and the networks."""

    def __init__(
        self,
        formulas: Mapping[str, str],
        panels: Mapping[str, Panel],
        networks: Mapping[str, Network] | None,
        context: Mapping[str, Any],
        selections: Mapping[str, Selection] | None = None,
        instruments: Mapping[str, str] | None = None,
    ) -> None:
        self.texts = dict(formulas)
        self.instrument_texts = dict(instruments or {})
        self.panels = dict(panels)
        self.selections = {group: (selections or {}).get(group, Selection()) for group in formulas}
        for group, selection in self.selections.items():
            check_weights(selection, panels[group]._frame.index)
        networks = _check_networks(networks)
        self.formulas = {group: parse_formula(text, context) for group, text in formulas.items()}
        self.instrument_lists = {
            group: parse_instruments(text, context) for group, text in self.instrument_texts.items()
        }
        columns = {group: column_names(panel._frame) for group, panel in panels.items()}
        resolver = Resolver(columns, networks, context)
        self.nodes = {
            group: {factor: resolver.resolve(factor.code, group) for factor in self.factors(group)}
            for group in self.formulas
        }
        parsed: list[Any] = [*self.formulas.values(), *chain(*self.instrument_lists.values())]
        constants = (name for part in parsed for name in part.constants)
        self.context = resolver.used | {name: context[name] for name in constants}
        terms = (term for group in self.nodes for term in self.network_terms(group))
        # Errors may follow a network that the formula does not use.
        self.all_networks = dict(networks)
        self.networks = {name: networks[name] for term in terms for name in term.networks}
        self.transform_state: dict[Node, dict[Any, Any]] = {}
        self._aligned: dict[tuple[str, str, str], AlignedNetwork] = {}

    @classmethod
    def of(
        cls,
        formula: str,
        panel: Panel,
        networks: Any,
        context: Any,
        weights: Any,
        subset: Any,
        instruments: str | None = None,
    ) -> Specification:
        """One formula, from the arguments of ``from_formula``."""
        names = visible_names(context)
        selections = {ONLY_GROUP: read_selection(panel, weights, subset, names)}
        listed = None if instruments is None else {ONLY_GROUP: instruments}
        return cls({ONLY_GROUP: formula}, {ONLY_GROUP: panel}, networks, names, selections, listed)

    def changed(
        self,
        formulas: Mapping[str, str] | None = None,
        selections: Mapping[str, Selection] | None = None,
        instruments: Mapping[str, str] | None = None,
    ) -> Specification:
        """The same data and aligned networks, with other formulas, selections or instruments."""
        texts = formulas or self.texts
        other = Specification(
            texts,
            self.panels,
            self.all_networks,
            self.context,
            selections or self.selections,
            instruments or self.instrument_texts,
        )
        other._aligned = self._aligned
        return other

    def factors(self, group: str, needed: bool = False) -> list[Factor]:
        """The factors of a formula and its list of instruments; or those ``needed`` in a row."""
        formula = self.formulas[group]
        groups = self.instrument_lists.get(group, [])
        if needed and groups:
            # The list replaces the brackets, and a missing value in gmm() counts as 0.
            formula = replace(formula, instruments=())
            groups = [own for own in groups if own.kind == "iv"]
        listed = factors_of(term for own in groups for term in own.terms)
        return list(dict.fromkeys([*formula.factors, *listed]))

    def refuse_endog(self, reason: str) -> None:
        """For a model in which a regressor's own past is no instrument."""
        for term in (term for formula in self.formulas.values() for term in formula.regressors):
            if term.timing == "endog":
                raise SpillpanelError(
                    f"endog({term.name}) asks for its own earlier values as instruments, {reason}."
                )

    def network_terms(self, group: str) -> list[NetworkTerm]:
        parts = (part for node in self.nodes[group].values() for part in walk(node))
        return [part for part in parts if isinstance(part, NetworkTerm)]

    def uses(self, group: str, term: Term) -> set[Use]:
        return {use for factor in term.factors for use in uses(self.nodes[group][factor])}

    def carries_outcome(self, target: str, term: Term, source: str, when: str = "ever") -> bool:
        """Whether a term of ``target``'s equation uses every column of ``source``'s outcome.

        ``when`` may narrow that to "now", the outcome's period or a later one; or to "neighbours
        now", the same through a network.
        """
        outcome = self.uses(source, self.formulas[source].outcomes[0])
        latest = min(use.delay for use in outcome)
        needed = {(use.group, use.column) for use in outcome if use.delay == latest}
        used = {use for use in self.uses(target, term) if when == "ever" or use.delay <= latest}
        if when == "neighbours now":
            used = {use for use in used if use.through_network}
        return needed <= {(use.group, use.column) for use in used}

    def refuse_exog_outcome(self, group: str) -> None:
        for term in self.formulas[group].regressors:
            if term.timing == "exog" and self.carries_outcome(group, term, group):
                raise SpillpanelError(
                    f"{term.name} holds the outcome, so it responds to errors and cannot be "
                    "strictly exogenous. Take it out of exog()."
                )

    def aligned(self, term: NetworkTerm) -> AlignedNetwork:
        _, source, target = key = _key(term)
        if key not in self._aligned:
            network = reduce(operator.matmul, (self.networks[name] for name in term.networks))
            rows = self.panels[target]._rows, self.panels[source]._rows
            self._aligned[key] = AlignedNetwork(term.network, network, *rows, source == target)
        return self._aligned[key]

    def extended(
        self,
        panels: Mapping[str, Panel],
        networks: Mapping[str, Network] | None,
        new_periods: Mapping[str, Collection[int]],
    ) -> Specification:
        """The same formulas, and what their transforms learned, on longer ``panels``.

        New ``networks`` hold in the periods that they list, or if fixed in ``new_periods``.
        """
        networks = _check_networks(networks)
        for name in networks.keys() - self.networks.keys():
            raise unknown("network", name, self.networks)
        earlier = object.__new__(Specification)
        later = object.__new__(Specification)
        for other in (earlier, later):
            vars(other).update(vars(self), panels={**self.panels, **panels}, _aligned={})
        earlier.transform_state = copy.deepcopy(self.transform_state)
        later.networks = {**self.networks, **networks}
        terms = (term for group in self.nodes for term in self.network_terms(group))
        changed = {_key(term): term for term in terms if networks.keys() & set(term.networks)}
        for key, term in changed.items():
            periods = new_periods.get(term.group, ())
            spliced = SplicedNetwork(earlier.aligned(term), later.aligned(term), periods)
            earlier._aligned[key] = spliced
        return earlier

    def period_offset(self, source: str, target: str) -> int:
        """What to add to a period of ``target`` to get the same period of ``source``."""
        calendars = [self.panels[group]._rows.calendar for group in (target, source)]
        offset = calendars[0].offset_from(calendars[1])
        if offset is None:
            ours, theirs = (f"from {c.label(0)} in steps of {c.describe_step()}" for c in calendars)
            raise SpillpanelError(
                f"The periods of {target!r} run {ours}, and those of {source!r} {theirs}. Give "
                "both groups the same kind of period, or the same freq= in each Panel."
            )
        return offset

    def __getstate__(self) -> dict[str, Any]:
        inputs = {"formulas": self.texts, "panels": self.panels, "networks": self.all_networks}
        options = {"selections": self.selections, "instruments": self.instrument_texts}
        return stamped({**inputs, "context": pack(self.context), **options})

    def __setstate__(self, stored: dict[str, Any]) -> None:
        state = check_format(stored)
        Specification.__init__(self, **{**state, "context": unpack(state["context"])})


def _key(term: NetworkTerm) -> tuple[str, str, str]:
    return term.network, term.argument.group, term.group


def _check_networks(networks: Any) -> Mapping[str, Network]:
    if networks is None:
        return {}
    if not isinstance(networks, Mapping):
        raise SpillpanelError(
            "networks= must be a dict from the names in the formula to networks, such as "
            f"{{'border': network}}, not a {type(networks).__name__}."
        )
    for name, network in networks.items():
        if not isinstance(network, Network):
            raise SpillpanelError(
                f"networks[{name!r}] is a {type(network).__name__}, not a Network. Build one with "
                "Network.from_edges, from_matrix (with ids), from_groups or from_networkx."
            )
    return networks
