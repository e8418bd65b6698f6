"""What both plots of a network need from it."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spillpanel.errors import SpillpanelError, unknown
from spillpanel.networks.edges import extend
from spillpanel.networks.links import Links
from spillpanel.networks.network import Network

# Listing more links than this takes gigabytes.
_MOST_LINKS_LISTED = 30_000_000


class Nodes(NamedTuple):
    """All ids, and where the network's targets and sources are among them."""

    ids: pd.Index
    targets: np.ndarray
    sources: np.ndarray

    @property
    def two_sided(self) -> bool:
        return len(self.ids) == len(self.targets) + len(self.sources)


def find_nodes(network: Network, bipartite: bool | None = None) -> Nodes:
    """With ``bipartite``, a source and a target with one id are two nodes."""
    targets = np.arange(len(network._targets))
    if bipartite:
        ids = network._targets.append(network._sources)
        return Nodes(ids, targets, np.arange(len(targets), len(ids)))
    ids, sources = extend(network._targets, network._sources, "the sources")
    return Nodes(ids, targets, sources)


def find_period(network: Network, period: Any) -> int:
    if network._periods is None:
        raise SpillpanelError("This network is the same in every period. Leave out period=.")
    for position, label in enumerate(network._periods):
        if label == period or str(period) in (str(label), str(label).removesuffix(" 00:00:00")):
            return position
    raise unknown("period", period, list(network._periods))


def degrees(links: Links) -> np.ndarray:
    """Each row's number of links. Only products of group networks must be listed for that."""
    counts = links.degree()
    if np.isnan(counts).any():
        assert links.members is not None and links.pools is not None
        most = int(np.diff(links.pools.indptr)[links.members.indices].sum())
        if most > _MOST_LINKS_LISTED:
            raise SpillpanelError(
                f"This product of networks has up to {most:,} links, too many to count. Plot its "
                "factors instead."
            )
        counts = np.diff(links.matrix().indptr)
    return np.rint(counts).astype(np.intp)


def check_network(network: Any) -> None:
    if not isinstance(network, Network):
        raise SpillpanelError(f"Pass a Network to draw, not a {type(network).__name__}.")
