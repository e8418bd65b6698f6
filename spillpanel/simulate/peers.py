"""The design for `PeerEffects`."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse.linalg import LinearOperator, gmres

from spillpanel.data.limits import check_at_most, check_simulated
from spillpanel.errors import SpillpanelError, check_count, check_number, counted
from spillpanel.models.peer_effects.model import PeerEffects
from spillpanel.networks.network import Network
from spillpanel.simulate.design import Design, Sample
from spillpanel.simulate.graphs import as_network, random_edges

_MOST_LAYERS = 100


def peer_design(
    people: int = 500,
    layers: int = 3,
    *,
    peer: float | Sequence[float] = 0.3,
    contextual: float | Sequence[float] = 1 / 3,
    degree: float = 4,
    kept: float = 0.5,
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
    return _PeerDesign(truth, check_count("people", people, 10), names, degree, kept)


class _PeerDesign(Design):
    def __init__(
        self, truth: dict[str, float], people: int, layers: list[str], degree: float, kept: float
    ) -> None:
        self._people = people
        self._layers = layers
        self._degree = check_number("degree", degree, 0.1, people)
        self._kept = check_number("kept", kept, 0, 0.99)
        check_simulated("links", people * max(self._degree, 1) * len(layers))
        about = f"{people:,} people on {counted(len(layers), 'layer')} of degree {degree:g}"
        super().__init__(truth, about)

    def _draw(self, rng: np.random.Generator) -> Sample:
        truth = self._truth
        size = self._people
        if sum(abs(truth[f"netmean(y, {name})"]) for name in self._layers) >= 1:
            raise SpillpanelError("The peer coefficients' sizes must sum to less than 1.")
        networks = dict(zip(self._layers, self._networks(rng), strict=True))
        weights = {name: network._links[0].normalized() for name, network in networks.items()}

        def spillover(variable: str, values: np.ndarray) -> np.ndarray:
            terms = (truth[f"netmean({variable}, {n})"] * w.dot(values) for n, w in weights.items())
            return np.add.reduce(list(terms))

        x = rng.normal(size=size)
        own = truth["Intercept"] + truth["x"] * x + spillover("x", x) + rng.normal(size=size)
        system = LinearOperator((size, size), lambda y: y - spillover("y", y), dtype=float)
        y = gmres(system, own, rtol=1e-11)[0]
        data = pd.DataFrame({"unit": np.arange(size), "x": x, "y": y})
        build = partial(_build, "y ~ " + " + ".join(list(truth)[1:]))
        return Sample(data, networks, self.truth, self.description, build)

    def _networks(self, rng: np.random.Generator) -> list[Network]:
        size = self._people
        pairs = np.empty(0, dtype=int)
        networks = []
        for at in range(len(self._layers)):
            degree = self._degree * (1 - self._kept if at else 1)
            first, second = random_edges("erdos-renyi", size, degree, None, rng)
            new = (first * size + second)[first < second]
            pairs = np.union1d(pairs[rng.random(len(pairs)) < self._kept], new)
            low, high = np.divmod(pairs, size)
            networks.append(as_network([(np.append(low, high), np.append(high, low))], size, None))
        return networks


def _build(formula: str, data: Any, networks: Mapping[str, Network]) -> PeerEffects:
    return PeerEffects.from_formula(formula, data, "unit", networks, context={})
