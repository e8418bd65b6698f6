"""Random networks."""

from typing import Any

import numpy as np
import pandas as pd

from spillpanel.data.limits import check_simulated
from spillpanel.errors import SpillpanelError, check_choice, check_count, check_number, seeded
from spillpanel.networks.network import Network

Edges = tuple[np.ndarray, np.ndarray]


def random_network(
    graph: str, units: int, degree: float, *, sources: int | None = None, seed: Any = None
) -> Network:
    """A simulated, unweighted network among the ids 0 to ``units - 1``.

    Parameters
    ----------
    graph : {"barabasi-albert", "erdos-renyi", "chung-lu"}
        Preferential attachment, with links both ways; equal chances for all pairs; or one link for
        each unit, and further ones whose expected number is exponential.
    units : int
        The number of targets.
    degree : float
        The mean number of sources, or of further ones, before repeated links merge. Each new
        node of a Barabasi-Albert graph brings ``degree / 2`` links.
    sources : int, optional
        For links from another group, the number of its units.
    seed : int or numpy Generator, optional
        The same seed gives the same network.

    Returns
    -------
    Network
        A fixed network that lists every id, isolates too.

    Examples
    --------
    >>> from spillpanel import simulate
    >>> simulate.random_network("barabasi-albert", 100, degree=2, seed=0)
    <Network: 100 targets, 100 sources, 198 links>
    """
    return as_network([random_edges(graph, units, degree, sources, seeded(seed))], units, sources)


def random_edges(
    graph: str, units: int, degree: float, sources: int | None, rng: np.random.Generator
) -> Edges:
    """Distinct pairs of targets and sources."""
    check_choice("graph", graph, list(_GRAPHS))
    units = check_count("units", units, 2)
    size = units if sources is None else check_count("sources", sources, 2)
    if not check_number("degree", degree, 0, size):
        raise SpillpanelError("degree must be above 0.")
    check_simulated("units and links", max(units * degree, units, size))
    return _distinct(*_GRAPHS[graph](units, size, degree, rng), size, sources is None)


def rewired(
    edges: Edges, share: float, outcomes: np.ndarray, one_group: bool, rng: np.random.Generator
) -> Edges:
    """A ``share`` of the links get a new source, the likelier the higher its outcome."""
    targets, sources = edges
    appeal = np.exp(np.clip((outcomes - outcomes.mean()) / outcomes.std(), -3, 3))
    fresh = rng.choice(len(outcomes), len(targets), p=appeal / appeal.sum())
    sources = np.where(rng.random(len(targets)) < share, fresh, sources)
    return _distinct(targets, sources, len(outcomes), one_group)


def as_network(
    by_period: list[Edges], units: int, sources: int | None, normalize: bool = True
) -> Network:
    """A fixed network from one list of edges, or one that changes from period 0 on."""
    targets, origins = (np.concatenate(side) for side in zip(*by_period, strict=True))
    time = np.repeat(np.arange(len(by_period)), [len(edges[0]) for edges in by_period])
    # Links of weight 0 list every id, so that isolates belong to the network.
    everyone = np.arange(max(units, sources or units))
    frame = pd.DataFrame(
        {
            "target": np.append(targets, everyone % units),
            "source": np.append(origins, everyone % (sources or units)),
            "time": np.append(time, 0 * everyone),
            "weight": np.append(np.ones(len(time)), 0 * everyone),
        }
    )
    changing = len(by_period) > 1
    network = Network.from_edges(
        frame, weight="weight", time="time" if changing else None, normalize=normalize
    )
    network._counts.clear()
    return network


def _distinct(targets: np.ndarray, sources: np.ndarray, size: int, one_group: bool) -> Edges:
    pairs = targets * size + sources
    return np.divmod(np.unique(pairs[targets != sources] if one_group else pairs), size)


def _barabasi_albert(units: int, size: int, degree: float, rng: np.random.Generator) -> Edges:
    if degree % 2 or degree >= units:
        raise SpillpanelError(
            f"A Barabasi-Albert graph needs an even degree below its {units:,} units, not "
            f"{degree:g}: twice the links that each new node brings."
        )
    per_node = int(degree) // 2
    newcomer = np.repeat(np.arange(per_node, units), per_node)
    # Copying a random end of an earlier link picks a node in proportion to its degree.
    earlier_ends = np.maximum(2 * per_node * (newcomer - per_node), 1)
    copied, old_end = np.divmod(rng.integers(earlier_ends), 2)
    partner = np.where(old_end, -1, newcomer[copied])
    partner[:per_node] = np.arange(per_node)
    while (waiting := partner < 0).any():
        partner[waiting] = partner[copied[waiting]]
    labels = rng.permutation(units)
    ends = labels[np.append(newcomer, partner)], labels[np.append(partner, newcomer)]
    if size <= units:
        return ends[0], ends[1] % size
    return ends[0], rng.choice(size, units, replace=False)[ends[1]]


def _erdos_renyi(units: int, size: int, degree: float, rng: np.random.Generator) -> Edges:
    count = rng.binomial(units * size, degree / size)
    return np.divmod(rng.choice(units * size, count, replace=False), size)


def _chung_lu(units: int, size: int, degree: float, rng: np.random.Generator) -> Edges:
    # The extra link gives the mean degrees that Possnig, Rotarescu and Song (2025) report.
    targets = np.repeat(np.arange(units), 1 + rng.poisson(rng.exponential(degree, units)))
    appeal = rng.exponential(size=size)
    return targets, rng.choice(size, len(targets), p=appeal / appeal.sum())


_GRAPHS = {"barabasi-albert": _barabasi_albert, "erdos-renyi": _erdos_renyi, "chung-lu": _chung_lu}
