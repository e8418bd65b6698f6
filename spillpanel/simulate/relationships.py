"""The design for `RelationshipShocks`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spillpanel.data.limits import check_simulated
from spillpanel.errors import SpillpanelError, check_choice, check_count, check_number, counted
from spillpanel.models.relationship_shocks.model import RelationshipShocks
from spillpanel.models.relationship_shocks.results import PARAMETERS
from spillpanel.simulate.design import Design, Sample

_IMPACT = np.array([[7.5101, -1.5346], [0.1670, 2.2644]])
_DENSITY = 0.0152


def relationship_design(
    banks: int = 25,
    periods: int = 1,
    *,
    firms: int | None = None,
    impact: Any = None,
    within_firm: Sequence[float] = (0.6, 0.16),
    within_pair: Sequence[float] = (19.0, 7.5),
    bank_sizes: str = "equal",
    persistence: float = 0.0,
    two_way: bool = False,
    parts: bool = False,
) -> Design:
    """A credit register, as in the simulations of De Jonghe and Lewis (2026).

    Each shock is a bank's part of variance 1, a firm's and the pair's own. The data also hold the
    shocks, as ``true_demand`` and ``true_supply``. As in the paper, samples are fitted without
    removing means, with ``"agent_time"`` errors, and labelled by the true matrix.

    Parameters
    ----------
    banks, periods : int
        How many of each.
    firms : int, optional
        By default 1,000 for each bank. A firm has at least two banks, and keeps them.
    impact : 2 x 2 array, optional
        Price and quantity by demand and supply. By default, the paper's.
    within_firm, within_pair : pair of float
        The variances of the firm's and the pair's parts of demand and supply.
    bank_sizes : {"equal", "zipf"}
        With ``"zipf"``, a bank's share of the links is proportional to one over its rank.
    persistence : float
        The autocorrelation of every part.
    two_way : bool
        Make fixed effects right: no demand is common to a bank, and no supply to a firm. Only the
        parameters of supply are then in ``truth``.
    parts : bool
        Add the shocks' common parts to the data: ``true_firm_demand``, ``true_firm_supply``,
        ``true_bank_demand`` and ``true_bank_supply``. The other columns stay the same.

    Returns
    -------
    Design
        Its ``draw`` gives a data set and the matching model.

    Examples
    --------
    >>> from spillpanel import simulate
    >>> simulate.relationship_design(banks=10).draw(seed=0).data.columns.tolist()
    ['firm', 'bank', 'period', 'dp', 'dq', 'true_demand', 'true_supply']
    """
    check_choice("bank_sizes=", bank_sizes, ["equal", "zipf"])
    check_choice("two_way=", two_way, [True, False])
    check_choice("parts=", parts, [True, False])
    matrix = _IMPACT if impact is None else np.array(impact, dtype=object)
    if matrix.shape != (2, 2) or np.shape(within_firm) != (2,) or np.shape(within_pair) != (2,):
        raise SpillpanelError(
            "impact= must be 2 x 2, and the variances pairs for demand and supply."
        )
    banks = check_count("banks", banks, 2)
    firms = 1000 * banks if firms is None else check_count("firms", firms, 2)
    links = max(firms * max(_DENSITY * banks, 2), banks)
    check_simulated("rows", links * check_count("periods", periods))
    entries = [check_number("An entry of impact", value) for value in matrix.T.ravel()]
    variances = [check_number("within_firm", value, 0) for value in within_firm]
    values = dict(zip(PARAMETERS, entries + variances, strict=True))
    sizes = 1 / np.arange(1, banks + 1) if bank_sizes == "zipf" else np.ones(banks)
    shares = sizes / sizes.sum()
    pair = [check_number("within_pair", value, 0) for value in within_pair]
    persistence = check_number("persistence", persistence, 0, 0.999)
    return _RelationshipDesign(
        values, firms, shares, pair, int(periods), persistence, two_way, parts
    )


@dataclass(repr=False, eq=False)
class _RelationshipDesign(Design):
    _values: dict[str, float]
    _firms: int
    _shares: np.ndarray
    _pair: list[float]
    _periods: int
    _persistence: float
    _two_way: bool
    _parts: bool = False

    def __post_init__(self) -> None:
        truth = {n: self._values[n] for n in ("A12", "A22")} if self._two_way else self._values
        agents = f"{self._firms:,} firms and {len(self._shares):,} banks"
        super().__init__(truth, f"{agents} in {counted(self._periods, 'period')}")

    def _draw(self, rng: np.random.Generator) -> Sample:
        values = np.array(list((self._values | self._truth).values()))
        impact = values[:4].reshape(2, 2).T
        firm, bank = self._links(rng)
        demand, supply = (check_number("within_firm", value, 0) for value in values[4:])
        of_bank = [0.0, 1.0] if self._two_way else [1.0, 1.0]
        of_firm = [demand, 0.0] if self._two_way else [demand, supply]
        by_bank = self._part(of_bank, len(self._shares), rng)
        by_firm = self._part(of_firm, self._firms, rng)
        shocks = by_bank.take(bank, axis=2)
        shocks += by_firm[..., firm]
        shocks += self._part(self._pair, len(firm), rng)
        shocks = shocks.reshape(2, -1)
        columns = {"firm": np.tile(firm, self._periods), "bank": np.tile(bank, self._periods)}
        columns["period"] = np.repeat(np.arange(self._periods), len(firm))
        columns |= dict(zip(["dp", "dq"], impact @ shocks, strict=True))
        columns |= dict(zip(["true_demand", "true_supply"], shocks, strict=True))
        if self._parts:
            for side, part in (("firm", by_firm[..., firm]), ("bank", by_bank[..., bank])):
                names = [f"true_{side}_demand", f"true_{side}_supply"]
                columns |= dict(zip(names, part.reshape(2, -1), strict=True))
        defaults = {"cov_type": "agent_time", "labelling": impact}
        data = pd.DataFrame(columns, copy=False)
        return Sample(data, {}, self.truth, self.description, _build, defaults)

    def _links(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        banks = len(self._shares)
        pairs = np.empty(0, dtype=int)
        wanted = lacking = np.maximum(rng.binomial(banks, _DENSITY, self._firms), 2)
        found = []
        # A firm that drew one bank twice draws again.
        while lacking.any():
            firm = np.repeat(np.arange(self._firms), lacking)
            new = firm * banks + rng.choice(banks, len(firm), p=self._shares)
            pairs = np.sort(np.append(pairs, new))
            pairs = pairs[np.append(True, pairs[1:] != pairs[:-1])]
            drawn = np.bincount(pairs // banks, minlength=self._firms)
            lacking = np.where(lacking, wanted - drawn, 0)
            done = lacking[pairs // banks] == 0
            found.append(pairs[done])
            pairs = pairs[~done]
        return np.divmod(np.sort(np.concatenate(found)), banks)

    def _part(self, variances: list[float], size: int, rng: np.random.Generator) -> np.ndarray:
        """Demand and supply, by periods and agents."""
        part = rng.normal(size=(2, self._periods, size))
        for period in range(1, self._periods if self._persistence else 0):
            part[:, period] *= np.sqrt(1 - self._persistence**2)
            part[:, period] += self._persistence * part[:, period - 1]
        part *= np.sqrt(variances)[:, None, None]
        return part


def _build(data: Any, _: Mapping[str, Any]) -> RelationshipShocks:
    return RelationshipShocks.from_formula(
        "dp + dq ~ 0", data, time="period", time_effects=False, context={}
    )
