"""The design for `PeerEffects`."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse.linalg import LinearOperator, gmres

from spillpanel.data.limits import check_at_most, check_simulated
from spillpanel.errors import SpillpanelError, check_choice, check_count, check_number, counted
from spillpanel.estimation.stability import dies_out
from spillpanel.models.peer_effects.model import PeerEffects
from spillpanel.networks.network import Network
from spillpanel.simulate.design import Design, Sample
from spillpanel.simulate.graphs import Edges, as_network, random_edges

_MOST_LAYERS = 100
# The chance that a standard logistic draw is below 1.
_LIKELY = 1 / (1 + np.exp(-1))


def peer_design(
    people: int = 500,
    layers: int = 3,
    *,
    peer: float | Sequence[float] = 0.3,
    contextual: float | Sequence[float] = 1 / 3,
    degree: float = 4,
    kept: float = 0.5,
    added: float | None = None,
    formation: str = "random",
    normalize: bool = True,
) -> Design:
    """People on overlapping layers, ``layer1``, ``layer2``, ..., which every draw makes anew.

    The outcome ``y`` has intercept 0.15 and slope 0.8 on ``x``; ``x`` and the errors are N(0, 1).

    Parameters
    ----------
    people, layers : int
        How many of each.
    peer, contextual : float or list
        The coefficients on the peers' mean ``y`` and mean ``x``, for all layers or for each.
    degree : float
        The mean number of peers in a layer. Links run both ways, and all pairs are equally likely.
    kept : float
        The share of a layer's links that the next one keeps.
    added : float, optional
        The chance that the next layer links a pair that this one does not. By default, new links
        keep the degree level. With ``degree=0.01 * people``, this is Manta's (2023) model M1.
    formation : {"random", "homophily"}
        ``"homophily"`` is her M2, which takes no ``degree``, ``kept`` or ``added``. Each person
        has a ``type`` of 1 or -1. In odd layers a one-way link has the chance 0.731 within a type
        and 0.269 between types, and in even layers the reverse.
    normalize : bool
        If False, the terms are sums over peers in place of means.

    Returns
    -------
    Design
        Its ``draw`` gives a data set and the matching model.

    Examples
    --------
    >>> from spillpanel import simulate
    >>> simulate.peer_design(layers=1).draw(seed=0).fit().params.index.tolist()
    ['Intercept', 'x', 'netmean(x, layer1)', 'netmean(y, layer1)']
    """
    names = [f"layer{at + 1}" for at in range(check_at_most("layers", layers, 1, _MOST_LAYERS))]
    truth = {"Intercept": 0.15, "x": 0.8}
    for variable, option, values in (("x", "contextual", contextual), ("y", "peer", peer)):
        values = np.ravel(values).tolist()
        if len(values) not in (1, layers):
            raise SpillpanelError(f"{option}= needs one value, or one for each of {layers} layers.")
        for name, value in zip(names, values * (layers // len(values)), strict=True):
            truth[f"netmean({variable}, {name})"] = value
    check_choice("formation=", formation, ["random", "homophily"])
    check_choice("normalize=", normalize, [True, False])
    people = check_count("people", people, 10)
    degree = check_number("degree", degree, 0.1, people)
    kept = check_number("kept", kept, 0, 0.99)
    added = None if added is None else check_number("added", added, 0, 1)
    homophily = formation == "homophily"
    if homophily and (degree, kept, added) != (4, 0.5, None):
        raise SpillpanelError(
            "With formation='homophily', the types set each link's chance. Leave out degree=, "
            "kept= and added=."
        )
    return _PeerDesign(truth, people, names, degree, kept, added, homophily, normalize)


@dataclass(repr=False, eq=False)
class _PeerDesign(Design):
    _truth: dict[str, float]
    _people: int
    _layers: list[str]
    _degree: float
    _kept: float
    _added: float | None = None
    _homophily: bool = False
    _normalize: bool = True

    def __post_init__(self) -> None:
        degree = self._degree
        links = f"of degree {degree:g}"
        if self._homophily:
            degree = _LIKELY * self._people
            links = "with links by type"
        elif self._added is not None:
            # No layer passes the first's degree or the level at which gains and losses balance.
            degree = max(degree, self._people * self._added / (1 - self._kept + self._added))
            links = f"of degree {self._degree:g} at first, and new links at {self._added:g}"
        check_simulated("links", self._people * max(degree, 1) * len(self._layers))
        about = f"{self._people:,} people on {counted(len(self._layers), 'layer')} {links}"
        super().__init__(self._truth, about)

    def _draw(self, rng: np.random.Generator) -> Sample:
        truth = self._truth
        size = self._people
        if sum(abs(truth[f"netmean(y, {name})"]) for name in self._layers) >= 1:
            raise SpillpanelError("The peer coefficients' sizes must sum to less than 1.")
        types = rng.choice([-1, 1], size) if self._homophily else None
        layers = self._random_layers(rng) if types is None else self._layers_by_type(types, rng)
        networks = {
            name: as_network([edges], size, None, self._normalize)
            for name, edges in zip(self._layers, layers, strict=True)
        }
        weights = {name: network._links[0] for name, network in networks.items()}
        if self._normalize:
            weights = {name: links.normalized() for name, links in weights.items()}

        def spillover(variable: str, values: np.ndarray) -> np.ndarray:
            terms = (truth[f"netmean({variable}, {n})"] * w.dot(values) for n, w in weights.items())
            return np.add.reduce(list(terms))

        if not self._normalize and not dies_out(partial(spillover, "y"), size):
            raise SpillpanelError(
                "With sums over peers, the outcome explodes. Lower peer= or degree=."
            )
        x = rng.normal(size=size)
        own = truth["Intercept"] + truth["x"] * x + spillover("x", x) + rng.normal(size=size)
        system = LinearOperator((size, size), lambda y: y - spillover("y", y), dtype=float)
        y = gmres(system, own, rtol=1e-11)[0]
        data = pd.DataFrame({"unit": np.arange(size), "x": x, "y": y})
        if types is not None:
            data["type"] = types
        build = partial(_build, "y ~ " + " + ".join(list(truth)[1:]))
        return Sample(data, networks, self.truth, self.description, build)

    def _random_layers(self, rng: np.random.Generator) -> Iterator[Edges]:
        size = self._people
        pairs = self._pairs(self._degree, rng)
        for at in range(len(self._layers)):
            if at:
                if self._added is None:
                    new = self._pairs(self._degree * (1 - self._kept), rng)
                else:
                    new = np.setdiff1d(self._pairs(self._added * size, rng), pairs)
                pairs = np.union1d(pairs[rng.random(len(pairs)) < self._kept], new)
            low, high = np.divmod(pairs, size)
            yield np.append(low, high), np.append(high, low)

    def _pairs(self, degree: float, rng: np.random.Generator) -> np.ndarray:
        """A code for each pair that is linked, in order."""
        if not degree:
            return np.empty(0, dtype=int)
        first, second = random_edges("erdos-renyi", self._people, degree, None, rng)
        return (first * self._people + second)[first < second]

    def _layers_by_type(self, types: np.ndarray, rng: np.random.Generator) -> Iterator[Edges]:
        """Draw all pairs at the higher chance, and thin out those that have the lower one."""
        size = self._people
        for at in range(len(self._layers)):
            targets, sources = random_edges("erdos-renyi", size, _LIKELY * size, None, rng)
            likely = types[targets] * types[sources] == (-1) ** at
            kept = likely | (rng.random(len(targets)) < (1 - _LIKELY) / _LIKELY)
            yield targets[kept], sources[kept]


def _build(formula: str, data: Any, networks: Mapping[str, Network]) -> PeerEffects:
    return PeerEffects.from_formula(formula, data, "unit", networks, context={})
