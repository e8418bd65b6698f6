"""A model's inputs with some of its networks relabelled at random, within clusters."""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from spillpanel.data.labels import combine_codes, encode, match
from spillpanel.data.row_index import RowIndex
from spillpanel.errors import SpillpanelError, listed
from spillpanel.formula.evaluate import Evaluator
from spillpanel.formula.nodes import NetworkTerm, Node, walk
from spillpanel.formula.selected import selected_rows
from spillpanel.formula.specification import Specification
from spillpanel.networks.edges import extend
from spillpanel.networks.network import Network

# Fewer units than this with one history would too often keep their own places.
_SMALLEST_POOL = 5
_SIDES = ("targets", "sources")
_Side = tuple[str, str]


def uses_network(node: Node, names: Iterable[str]) -> bool:
    used = {name for part in walk(node) if isinstance(part, NetworkTerm) for name in part.networks}
    return not used.isdisjoint(names)


class Relabelling:
    """Draws evaluators in which the networks ``names`` are relabelled.

    One draw gives each population of units one permutation, for all periods, terms and equations.
    What the formulas of ``groups`` compute without those networks is computed once. With
    ``relabel="sources"``, the links' targets keep their labels.
    """

    def __init__(
        self,
        specification: Specification,
        names: Sequence[str],
        groups: Sequence[str],
        relabel: str = "both",
    ) -> None:
        self.specification = specification
        self.names = tuple(names)
        self.groups = tuple(groups)
        self.relabel = relabel
        self._original = original = Evaluator(specification)
        populations = _populations(specification, self.names)
        if relabel == "sources":
            populations = _sources_only(populations, self.names)
        self._populations = [_Population(original, *population) for population in populations]
        reached = {name for population in self._populations for name, _ in population.sides}
        if set(names) - reached:
            raise SpillpanelError(
                f"Neither end of {listed(sorted(set(names) - reached))} is a group with data, so "
                "there is nothing to relabel. Name the first or last network of the product."
            )
        for group in groups:
            for node in specification.nodes[group].values():
                original.value(node)
        self._values = {n: v for n, v in original._values.items() if not uses_network(n, names)}
        self._centred = {n: v for n, v in original._centred.items() if not uses_network(n, names)}

    @property
    def share_unmoved(self) -> float:
        """The expected share of units that keep their place, in the best mixed population."""
        return min(population.share_unmoved for population in self._populations)

    def draw(self, rng: np.random.Generator) -> Evaluator:
        ids = {side: new for part in self._populations for side, new in part.draw(rng).items()}
        networks = dict(self.specification.networks)
        for name in self.names:
            networks[name] = networks[name]._renamed(*(ids.get((name, side)) for side in _SIDES))
        evaluator = Evaluator(self._with_networks(networks))
        evaluator._values.update(self._values)
        evaluator._centred.update(self._centred)
        evaluator._clusters.update(self._original._clusters)
        return evaluator

    def __reduce__(self) -> tuple[Any, ...]:
        return Relabelling, (self.specification, self.names, self.groups, self.relabel)

    def _with_networks(self, networks: dict[str, Network]) -> Specification:
        aligned = {
            key: network
            for key, network in self.specification._aligned.items()
            if set(network.name.split(" @ ")).isdisjoint(self.names)
        }
        # copy.copy would go through the stored format, and resolve the formulas again.
        changed = object.__new__(Specification)
        vars(changed).update(vars(self.specification))
        changed.all_networks = {**self.specification.all_networks, **networks}
        vars(changed).update(networks=networks, transform_state={}, _aligned=aligned)
        return changed


class _Population:
    """Units that trade places, and the ends of networks whose ids name them."""

    def __init__(self, evaluator: Evaluator, groups: list[str], sides: list[_Side]) -> None:
        specification = evaluator.specification
        indexes = [specification.panels[group]._rows for group in groups]
        units = indexes[0].units
        places = [np.arange(len(indexes[0].units))]
        for group, index in zip(groups[1:], indexes[1:], strict=True):
            units, positions = extend(units, index.units, f"group {group!r}")
            places.append(positions)
        by_group = np.zeros((len(groups), len(units)), dtype=np.intp)
        for codes, group, index, positions in zip(by_group, groups, indexes, places, strict=True):
            clusters = evaluator.clusters(group)
            selected = selected_rows(specification, group)
            if not selected.all():
                # Units outside the subset may be linked quite differently from those in it.
                clusters = combine_codes([clusters + 1, selected.astype(np.intp)])
            codes[positions] = 1 + _pools(index, clusters)
        self._pool = encode(combine_codes(list(by_group)))[0]
        self._by_pool = np.argsort(self._pool, kind="stable")
        self.share_unmoved = float(self._pool.max() + 1) / len(units)
        self.sides: dict[_Side, tuple[pd.Index, np.ndarray]] = {}
        for name, side in sides:
            ids = getattr(specification.networks[name], side)
            positions = match(ids, units, f"network {name!r}", "the data")
            # Ids without data go after the units, where no permutation reaches them.
            outside = positions < 0
            positions[outside] = len(units) + np.arange(outside.sum())
            labels = units.append(ids[outside]) if outside.any() else units
            self.sides[name, side] = labels, positions

    def draw(self, rng: np.random.Generator) -> dict[_Side, pd.Index]:
        size = len(self._pool)
        moves = np.arange(max(len(labels) for labels, _ in self.sides.values()))
        moves[self._by_pool] = np.argsort(self._pool * size + rng.permutation(size))
        return {side: labels.take(moves.take(at)) for side, (labels, at) in self.sides.items()}


def _pools(rows: RowIndex, clusters: np.ndarray) -> np.ndarray:
    """A code for each unit, shared by the units that may take its place.

    Those have the same cluster, or absence, in every period. Units with a rare history are pooled
    by their usual cluster and their first and last period, or else by that cluster alone.
    """
    codes = encode(clusters)[0]
    history = np.zeros(len(rows.units), dtype=np.intp)
    first = np.full(len(rows.units), -1)
    last = np.full(len(rows.units), -1)
    for period in rows.blocks:
        now = rows.by_unit(codes, period, fill=-1) + 1
        history = combine_codes([history, now])
        first[(now > 0) & (first < 0)] = period
        last[now > 0] = period
    spells = pd.DataFrame({"unit": rows.unit, "cluster": codes}).value_counts(sort=False)
    ranked = spells.sort_index().sort_values(ascending=False, kind="stable").index.to_frame(False)
    usual = ranked.drop_duplicates("unit").sort_values("unit")["cluster"].to_numpy()
    pool = history
    for coarser in (combine_codes([usual, first, last]), usual):
        rare = np.bincount(pool).take(pool) < _SMALLEST_POOL
        pool = np.where(rare, pool.max() + 1 + coarser, pool)
    return pool


def _sources_only(
    populations: list[tuple[list[str], list[_Side]]], names: Sequence[str]
) -> list[tuple[list[str], list[_Side]]]:
    """The same populations, without the targets' ends."""
    ends = [side for _, sides in populations for side in sides]
    for name in names:
        if any({(name, "targets"), (name, "sources")} <= set(sides) for _, sides in populations):
            raise SpillpanelError(
                f"relabel='sources' is for links from another group, and {name!r} joins the units "
                "of one, which would become their own sources. Leave out relabel=, and if linked "
                "units share shocks, fit with cov_type='network'."
            )
        if (name, "sources") not in ends:
            raise SpillpanelError(
                f"The sources of {name!r} are no group with data, so they cannot trade places. "
                "Name the last network of the product, or leave out relabel=."
            )
    kept = [(groups, [s for s in sides if s[1] == "sources"]) for groups, sides in populations]
    return [(groups, sides) for groups, sides in kept if sides]


def _populations(
    specification: Specification, names: Sequence[str]
) -> list[tuple[list[str], list[_Side]]]:
    """The groups whose units the ends of the named networks stand for, with those ends.

    Groups that share an end of a network are one population. The middle of a product may have no
    data, and then keeps its labels.
    """
    joined: dict[Any, set[Any]] = {}

    def join(first: Any, second: Any) -> None:
        members = joined.get(first, {first}) | joined.get(second, {second})
        joined.update(dict.fromkeys(members, members))

    def groups_of(side: _Side) -> list[str]:
        return [group for group in specification.panels if group in joined[side]]

    for group in specification.formulas:
        for term in specification.network_terms(group):
            join(term.group, (term.networks[0], "targets"))
            join(term.argument.group, (term.networks[-1], "sources"))
            for left, right in pairwise(term.networks):
                join((left, "sources"), (right, "targets"))
    for name, network in specification.networks.items():
        ends = (name, "targets"), (name, "sources")
        if not all(map(groups_of, ends)) and network._targets.equals(network._sources):
            join(*ends)
    populations: dict[tuple[str, ...], list[_Side]] = {}
    for side in ((name, side) for name in sorted(names) for side in _SIDES):
        populations.setdefault(tuple(groups_of(side)), []).append(side)
    return [(list(groups), sides) for groups, sides in populations.items() if groups]
