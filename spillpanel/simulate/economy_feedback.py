"""The simulated economy, year by year.

Nothing here uses `spillpanel.credit`, so that recovering the coefficients tests it.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from spillpanel.simulate.economy_firms import BURN_IN, Population

_PRIME_COVERAGE = 8.5
_PROVISIONS = 0.025
_CAPITAL = 0.08
_ZOMBIE_SHARE = 0.1


class Planted(NamedTuple):
    """The coefficient of each channel: four in the first loop, then three in the second."""

    provisions_persist: float
    zombies_raise_provisions: float
    zombies_persist: float
    provisions_breed_zombies: float
    exiting_cut_capital: float
    staying_cut_capital: float
    capital_curbs_zombies: float


class Feedback:
    """Runs both loops.

    Each year an equation sets an industry's expected zombie share, and its firms are drawn so
    that the share has that mean. Their accounts are then written to meet the definition.
    """

    def __init__(self, rng: np.random.Generator, population: Population, planted: Planted) -> None:
        self.rng = rng
        self.population = population
        self.planted = planted
        self.industry = population.industry
        self.industries = int(self.industry[-1]) + 1
        self.banks = population.lenders.shape[1]
        shape = population.firm.shape
        self.coverage = np.empty(shape)
        self.rate = np.empty(shape)
        self.provisions = np.full((shape[0], self.banks), _PROVISIONS)
        self.capital = np.full((shape[0], self.banks), _CAPITAL)
        self.unmet: list[float] = []
        self._size = self._mean_assets()
        self._to_industries, self._to_banks = self._exposures()
        self._industry_effects = rng.normal(0, 0.008, (2, self.industries))
        self._bank_effects = rng.normal(0, [[0.002], [0.1]], (2, self.banks))
        self._low_years = np.zeros(shape[1], dtype=int)
        self._congestion = np.full(self.industries, _ZOMBIE_SHARE)
        self._borrower_shares = np.zeros((2, self.banks))

    def run(self) -> None:
        for year in range(len(self.coverage)):
            # A downturn in the middle of the sample hits all banks, and then all industries.
            middle = (BURN_IN + len(self.coverage)) / 2
            slump = np.exp(-(((year - middle + np.array([1, 0])) / 2) ** 2))
            self._move_banks(year, slump[0])
            self._set_coverage(year, slump[1])
            self._set_rates(year, slump[1])

    def _move_banks(self, year: int, slump: float) -> None:
        last = max(year - 1, 0)
        self.provisions[year] = (
            _PROVISIONS
            + self.planted.provisions_persist * (self.provisions[last] - _PROVISIONS)
            + self.planted.zombies_raise_provisions * (self._to_banks @ _centred(self._congestion))
            + self._bank_effects[0]
            + 0.008 * slump
            + self.rng.uniform(-0.009, 0.009, self.banks)
        )
        exiting, staying = self._borrower_shares
        self.capital[year] = _CAPITAL * np.exp(
            self.planted.exiting_cut_capital * exiting
            + self.planted.staying_cut_capital * (staying - _ZOMBIE_SHARE)
            + self._bank_effects[1]
            - 0.15 * slump
            + self.rng.normal(0, 0.1, self.banks)
        )

    def _set_coverage(self, year: int, slump: float) -> None:
        """The first loop: a zombie is in its third year of coverage below 1."""
        rng = self.rng
        tenure = self.population.tenure[year]
        weakness = self._to_industries @ _centred(self.provisions[max(year - 1, 0)])
        target = (
            _ZOMBIE_SHARE
            + self.planted.zombies_persist * (self._congestion - _ZOMBIE_SHARE)
            + self.planted.provisions_breed_zombies * weakness
            + self._industry_effects[0]
            + 0.02 * slump
            + rng.normal(0, 0.01, self.industries)
        )
        before = np.where(tenure > 0, self._low_years, 0)
        weight = np.where(tenure >= 2, self._size[year], 0.0)
        zombie = self._draw(year, before >= 2, weight, target, np.ones(len(before)))
        # New cases are spread evenly over sizes, so that no industry runs out of candidates.
        falls = self._systematic(np.where(before == 0, 0.22, 0.0), self._size[year])
        low = zombie | falls | (before == 1)
        self._low_years = np.where(low, before + 1, 0)
        self._congestion = self._mean(zombie, weight, _ZOMBIE_SHARE)
        sound = np.where(rng.random(len(low)) < 0.4, rng.uniform(12, 25, len(low)), 0)
        sound = np.maximum(sound, rng.uniform(1.2, 7, len(low)))
        self.coverage[year] = np.where(low, rng.uniform(-1.5, 0.9, len(low)), sound)

    def _set_rates(self, year: int, slump: float) -> None:
        """The second loop: a zombie is distressed, and pays less than the prime firms."""
        last = max(year - 1, 0)
        lenders = self.population.lenders[self.population.firm[year]]
        known = self.population.tenure[year] >= 1
        capital = lenders @ self.capital[last] / lenders.sum(axis=1)
        push = self.planted.capital_curbs_zombies * (capital - self.capital[last].mean())
        target = (
            _ZOMBIE_SHARE
            + self._mean(push, np.ones(len(push)), 0.0)
            + self._industry_effects[1]
            + 0.03 * slump
            + self.rng.normal(0, 0.03, self.industries)
        )
        prime = self.coverage[year] > _PRIME_COVERAGE
        lean = np.clip(1 + push / _ZOMBIE_SHARE, 0.5, 1.5)
        zombie = self._draw(year, self._distressed(year, known) & ~prime, known, target, lean)
        lowest = np.select([zombie, prime], [0.01, 0.03], 0.045)
        self.rate[year] = lowest * self.rng.uniform(1, 1.45, len(lowest))
        fails = self.population.fails[year]
        borrowers = np.maximum(known @ lenders, 1)
        self._borrower_shares = np.array([zombie & fails, zombie & ~fails]) @ lenders / borrowers

    def _distressed(self, year: int, known: np.ndarray) -> np.ndarray:
        years = [max(year - 1, 0), year]
        leverage = self.population.debt[years] / self.population.assets[years]
        means = pd.DataFrame({0: leverage.mean(axis=0), 1: self.coverage[years].mean(axis=0)})
        means[~known] = np.nan
        medians = means.groupby(self.industry).transform("median")
        return ((means[0] > medians[0]) & (means[1] < medians[1])).to_numpy()

    def _draw(
        self, year: int, pool: np.ndarray, weight: np.ndarray, target: np.ndarray, lean: np.ndarray
    ) -> np.ndarray:
        """Firms from the ``pool`` whose share of each industry's weight has mean ``target``."""
        lean = np.where(pool, lean, 0.0)
        scale = target / np.maximum(self._mean(lean, weight, 0.0), 1e-12)
        chance = np.clip(lean * scale[self.industry], 0, 1)
        if year >= BURN_IN:
            self.unmet.append(float(np.mean(abs(self._mean(chance, weight, 0.0) - target) > 0.005)))
        return self._systematic(chance, weight)

    def _systematic(self, chance: np.ndarray, size: np.ndarray) -> np.ndarray:
        """Pick each firm with its ``chance``, at even steps through its industry's sizes."""
        order = np.lexsort((self.rng.random(len(size)), size, self.industry))
        reach = np.cumsum(chance[order]) + self.rng.random(self.industries)[self.industry]
        picked = np.empty(len(size), dtype=bool)
        picked[order] = np.floor(reach) > np.floor(reach - chance[order])
        return picked

    def _mean(self, values: np.ndarray, weight: np.ndarray, otherwise: float) -> np.ndarray:
        sums, totals = (np.bincount(self.industry, part) for part in (values * weight, weight))
        return np.divide(sums, totals, out=np.full(len(sums), otherwise), where=totals > 0)

    def _mean_assets(self) -> np.ndarray:
        """Each firm's mean assets over the kept years, or its assets if it has none of them."""
        firm = self.population.firm
        assets = self.population.assets
        kept = firm[BURN_IN:].ravel()
        years = np.bincount(kept, minlength=firm.max() + 1)[firm]
        sums = np.bincount(kept, assets[BURN_IN:].ravel(), firm.max() + 1)[firm]
        return np.divide(sums, years, out=assets.copy(), where=years > 0)

    def _exposures(self) -> tuple[np.ndarray, np.ndarray]:
        """The means over links above the 25th percentile of exposure in the first kept year."""
        lenders = self.population.lenders[self.population.firm[BURN_IN]]
        places = self.industry, np.arange(len(self.industry))
        assets = sparse.csr_array((self.population.assets[BURN_IN], places))
        debt = sparse.csr_array((self.population.debt[BURN_IN], places))
        lent = _row_shares((debt @ lenders).toarray().T)
        held = (assets @ lenders).toarray() / assets.sum(axis=1)[:, None]
        return _larger_exposures(held), _larger_exposures(lent)


def _larger_exposures(shares: np.ndarray) -> np.ndarray:
    return _row_shares(shares > np.percentile(shares[shares > 0], 25))


def _row_shares(matrix: np.ndarray) -> np.ndarray:
    totals = matrix.sum(axis=1, keepdims=True)
    return matrix / np.where(totals > 0, totals, 1)


def _centred(values: np.ndarray) -> np.ndarray:
    return values - values.mean()
