"""All that the estimator needs of a register, in a form that adds up over periods."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from spillpanel.errors import SpillpanelError, check_choice
from spillpanel.estimation.groups import group_sums
from spillpanel.models.relationship_shocks.pair_moments import PairMoments, cell_sums
from spillpanel.models.relationship_shocks.register import SIDES, Register
from spillpanel.networks.edges import extend


@dataclass(frozen=True)
class Side:
    """The pairs within banks, or within firms: clustered by period too, and summed by agent."""

    by_cell: PairMoments
    by_agent: np.ndarray
    agents: pd.Index

    @classmethod
    def of(cls, register: Register, side: str) -> Side:
        cell, count = register.cells(side)
        sums = cell_sums(register.values, cell, count)
        agents = register.ids[side]
        return cls(PairMoments.of(sums), sums_by_agent(sums, cell, agents.codes), agents.labels)

    def __add__(self, other: Side) -> Side:
        agents, places = extend(self.agents, other.agents, "a later period")
        by_agent = np.zeros((4, len(agents)))
        by_agent[:, : len(self.agents)] = self.by_agent
        by_agent[:, places] += other.by_agent
        return Side(self.by_cell + other.by_cell, by_agent, agents)


def sums_by_agent(sums: np.ndarray, cell: np.ndarray, agent: np.ndarray) -> np.ndarray:
    if cell is agent:
        return sums
    owner = np.empty(sums.shape[1], dtype=np.intp)
    owner[cell] = agent
    return group_sums(sums, owner, int(owner.max()) + 1)


@dataclass(frozen=True)
class Moments:
    """``sides`` are within banks, then within firms. ``gram`` is of a constant and both changes."""

    sides: tuple[Side, ...]
    gram: np.ndarray
    periods: int
    rows: int
    lost: dict[str, int]
    doubts: list[str]

    @classmethod
    def of(cls, register: Register) -> Moments:
        gram = np.empty((3, 3))
        gram[1:, 1:] = register.values @ register.values.T
        gram[0] = gram[:, 0] = np.append(len(register.positions), register.values.sum(axis=1))
        sides = tuple(Side.of(register, side) for side in SIDES)
        periods = len(register.ids["time"].labels)
        return cls(sides, gram, periods, register.rows, register.lost, register.doubts)

    def __add__(self, other: Moments) -> Moments:
        sides = tuple(ours + theirs for ours, theirs in zip(self.sides, other.sides, strict=True))
        lost = {k: self.lost.get(k, 0) + other.lost.get(k, 0) for k in self.lost | other.lost}
        counts = self.periods + other.periods, self.rows + other.rows, lost
        return Moments(sides, self.gram + other.gram, *counts, [*self.doubts, *other.doubts])

    @property
    def nobs(self) -> int:
        return int(self.gram[0, 0])

    @property
    def cov(self) -> np.ndarray:
        """The covariance of the two changes over all rows."""
        means = self.gram[0, 1:] / self.nobs
        return self.gram[1:, 1:] / self.nobs - np.outer(means, means)

    def clustered(self, cov_type: str) -> list[PairMoments]:
        check_choice("cov_type=", cov_type, ["agent", "agent_time"])
        for side, (agent, partner) in zip(self.sides, (SIDES, SIDES[::-1]), strict=True):
            if not side.by_cell.pairs:
                raise SpillpanelError(
                    f"No {agent} has two {partner}s in one period, so nothing can be compared "
                    f"within {agent}s. The market must be many-to-many; check firm= and bank=."
                )
        by_agent = cov_type == "agent" and self.periods > 1
        return [PairMoments.of(side.by_agent) if by_agent else side.by_cell for side in self.sides]
