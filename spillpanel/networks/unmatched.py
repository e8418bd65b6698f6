"""Name the ids that only the network, or only the data, knows."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from spillpanel.errors import listed
from spillpanel.networks.numbering import looks_numbered

# Ids that one side lacks are worth a warning from this share on.
_LARGE_SHARE = 0.2
_IDS_SHOWN = 3
POSITIONS = (
    "The network's ids look like positions, and networks meet data by id. Build it with the "
    "data's ids; for a file, pass them to Network.read as id_order=."
)


class Unmatched(NamedTuple):
    """The ``ids`` among a ``total`` of ``units`` that the data or the network lack.

    ``units`` is "units" in one group, and else "target units" or "source units".
    """

    units: str
    missing_from: str
    ids: np.ndarray
    total: int

    @property
    def what(self) -> str:
        return f"{self.units} are not in the {self.missing_from}"

    @property
    def examples(self) -> str:
        rest = len(self.ids) - _IDS_SHOWN
        return listed(self.ids[:_IDS_SHOWN]) + (f" and {rest:,} more" if rest > 0 else "")

    def __str__(self) -> str:
        return f"{len(self.ids):,} of {self.total:,} {self.what} ({self.examples})"


class Comparison(NamedTuple):
    """The two ways in which the ids of a network and of the data can differ."""

    not_in_data: Unmatched
    not_in_network: Unmatched
    numbered: bool

    @classmethod
    def of(cls, units: str, ids: pd.Index, positions: np.ndarray, known: pd.Index) -> "Comparison":
        """``positions`` places the network's ``ids``, which may repeat, among the data's."""
        seen = np.zeros(len(known) + 1, dtype=bool)
        seen[positions] = True
        strangers = np.asarray(ids[positions < 0].unique())
        absent = np.asarray(known[~seen[:-1]])
        shared = len(known) - len(absent)
        return cls(
            Unmatched(units, "data", strangers, shared + len(strangers)),
            Unmatched(units, "network", absent, len(known)),
            len(strangers) > 0 and looks_numbered(ids.unique(), len(known)),
        )

    @property
    def found(self) -> list[Unmatched]:
        return [part for part in (self.not_in_data, self.not_in_network) if len(part.ids)]

    def doubts(self, role: str) -> list[str]:
        found = self.found
        if len(found) == 2:
            remedy = (
                "Check the spelling of the ids. If they are different units, list the data's "
                "with ids= when you build the network."
            )
            return [
                f"In {role}, {found[0]}, and {found[1]}. The first are left out of their "
                "neighbours' means, and the others count as isolates. "
                + (POSITIONS if self.numbered else remedy)
            ]
        return [
            f"In {role}, {part}. "
            + (
                "They are left out of their neighbours' means."
                if part.missing_from == "data"
                else "They count as isolates. If that is right, list them with ids= when you "
                "build the network."
            )
            + " Otherwise check the spelling of the ids."
            for part in found
            if len(part.ids) >= _LARGE_SHARE * part.total
            # Sources that influence nobody change no regressor.
            and part.what != "source units are not in the network"
        ]


def unmatched_frame(by_network: Mapping[str, Sequence[Unmatched]]) -> pd.DataFrame:
    """One row for each network and id."""
    frames = [
        pd.DataFrame({"network": name, "id": part.ids}).assign(
            missing_from=part.missing_from, among=part.units
        )
        for name, parts in by_network.items()
        for part in parts
    ]
    if not frames:
        return pd.DataFrame(columns=["network", "id", "missing_from", "among"])
    return pd.concat(frames, ignore_index=True)
