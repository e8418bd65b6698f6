"""A simulated economy of firms, banks and loans, with a known feedback."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from spillpanel.data.limits import check_simulated
from spillpanel.errors import SpillpanelError, check_count, shown, warn
from spillpanel.simulate.economy_feedback import Feedback, Planted
from spillpanel.simulate.economy_firms import BURN_IN, Population, draw_population

_FIRST_YEAR = 2005
_MOST_UNMET = 0.05


@dataclass(frozen=True, repr=False)
class Economy:
    """Simulated raw accounts, and the coefficients that made them.

    Attributes
    ----------
    firms, banks : DataFrame
        One row for each firm or bank and year. Amounts are in thousands.
    loans : DataFrame
        One row for each firm and bank, with the firm's main bank first.
    planted : dict
        For the ``"coverage"`` and the ``"subsidised"`` study, a Series of the true coefficients
        under the names that the study's fit gives them. Those of its controls are zero.
    description : str

    Examples
    --------
    >>> from spillpanel.simulate import economy
    >>> economy(firms=2000, industries=20, banks=10).planted["subsidised"]
    banks.lag(exiting)                          -3.0
    banks.lag(staying)                          -1.5
    industries.netlag(banks.capital, lenders)   -2.0
    Name: planted (simulated), dtype: float64
    """

    firms: pd.DataFrame
    banks: pd.DataFrame
    loans: pd.DataFrame
    planted: dict[str, pd.Series]
    description: str

    def __repr__(self) -> str:
        return self.description


def economy(
    firms: int = 20_000,
    banks: int = 70,
    industries: int = 200,
    years: int = 10,
    *,
    banks_to_zombies: float = 1.0,
    zombies_to_banks: float = 1.0,
    turnover: float = 0.04,
    seed: int | None = 0,
) -> Economy:
    """Simulate firms, banks and loans in which weak banks and zombie firms feed each other.

    Two loops run side by side: between loan-loss provisions and zombies by the ``"coverage"``
    definition, and between capital ratios and zombies by the ``"subsidised"`` definition.

    Parameters
    ----------
    firms : int
        The number of firms in each year. Allow about 100 for each industry.
    banks, industries, years : int
        How many of each.
    banks_to_zombies, zombies_to_banks : float
        The strength of each direction, as a multiple of its usual coefficients. 0 turns it off.
    turnover : float
        The share of firms that leave each year, by failure or merger, and are replaced.
    seed : int or None, default 0
        The same seed gives the same economy, and None a new one.

    Returns
    -------
    Economy
        The accounts, the loans and the planted coefficients.

    Notes
    -----
    Firms, industries and banks have skewed sizes. Firms leave whatever their status, and a downturn
    hits everyone midway. The coefficients in ``planted`` hold for the definitions, weights and
    networks of the manual's two studies, and only roughly for others.

    Examples
    --------
    >>> from spillpanel.simulate import economy
    >>> economy(firms=2000, industries=20, banks=10, seed=1)
    Simulated economy (no real firm or bank): 2,000 firms a year in 20 industries, 10 banks, ...
    """
    check_count("firms", firms, 10 * check_count("industries", industries, 2))
    check_count("banks", banks, 2)
    check_simulated("rows", (firms + banks * industries) * check_count("years", years))
    _check_range("banks_to_zombies", banks_to_zombies, -5, 5)
    _check_range("zombies_to_banks", zombies_to_banks, -5, 5)
    _check_range("turnover", turnover, 0, 0.5)
    rng = np.random.default_rng(None if seed is None else check_count("seed", seed, 0))
    # Under their names in a fit, and in the order of `Planted`.
    coverage = {
        "banks.lag(weakness)": 0.3,
        "banks.netlag(industries.zombie, borrowers)": 0.2 * zombies_to_banks,
        "industries.lag(zombie)": 0.4,
        "industries.netlag(banks.weakness, lenders)": 3.0 * banks_to_zombies,
    }
    subsidised = {
        "banks.lag(exiting)": -3.0 * zombies_to_banks,
        "banks.lag(staying)": -1.5 * zombies_to_banks,
        "industries.netlag(banks.capital, lenders)": -2.0 * banks_to_zombies,
    }
    population = draw_population(rng, firms, banks, industries, years, turnover)
    feedback = Feedback(rng, population, Planted(*coverage.values(), *subsidised.values()))
    feedback.run()
    if np.mean(feedback.unmet) > _MOST_UNMET:
        warn(
            f"In {np.mean(feedback.unmet):.0%} of the simulated industry-years, the firms cannot "
            "give the zombie share that the equations ask for, so the planted coefficients hold "
            "only roughly. Use more firms for each industry, or a weaker feedback."
        )
    frames = _frames(rng, population, feedback)
    for frame in frames:
        frame.attrs["source"] = "simulated"
    description = (
        f"Simulated economy (no real firm or bank): {firms:,} firms a year in {industries:,} "
        f"industries, {banks:,} banks, {_FIRST_YEAR} to {_FIRST_YEAR + years - 1}.\nPlanted "
        f"strengths: banks to zombies {banks_to_zombies:g}, zombies to banks {zombies_to_banks:g}."
    )
    loops = {"coverage": coverage, "subsidised": subsidised}
    # Adding 0.0 makes a channel that is turned off print as 0, not as -0.
    series = {loop: pd.Series(loops[loop], name="planted (simulated)") + 0.0 for loop in loops}
    return Economy(*frames, series, description)


def _check_range(name: str, value: Any, low: float, high: float) -> None:
    if not isinstance(value, Real) or not low <= float(value) <= high:
        raise SpillpanelError(f"{name} must be a number from {low} to {high}, not {shown(value)}.")


def _frames(
    rng: np.random.Generator, population: Population, feedback: Feedback
) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """The accounts of firms and of banks, and the loans, for the years that are kept."""

    def kept(values: np.ndarray) -> np.ndarray:
        return values[BURN_IN:].T.ravel()

    years = np.arange(_FIRST_YEAR, _FIRST_YEAR + len(population.firm) - BURN_IN)
    seen, firm = np.unique(kept(population.firm), return_inverse=True)
    assets = kept(population.assets)
    debt = kept(population.debt)
    interest = debt * kept(feedback.rate)
    ebit = interest * kept(feedback.coverage)
    firms = {
        "firm": firm + 1,
        "year": np.tile(years, len(population.industry)),
        "industry": np.repeat(population.industry + 1, len(years)),
        "age": kept(population.age),
        "assets": assets,
        "fixed_assets": assets * rng.uniform(0.2, 0.6, len(assets)),
        "debt": debt,
        "sales": assets * rng.lognormal(0, 0.4, len(assets)),
        "ebit": ebit,
        "interest": interest,
        "net_income": (ebit - interest) * np.where(ebit > interest, 0.75, 1),
        "fails_next_year": kept(population.fails),
    }
    names = np.array([f"simulated bank {at + 1:02}" for at in range(feedback.banks)], dtype=object)
    borrower, lender = population.loans[np.isin(population.loans[:, 0], seen)].T
    loans = {"firm": np.searchsorted(seen, borrower) + 1, "bank": names[lender]}
    per_bank = population.debt / population.lenders.sum(axis=1)[population.firm]
    lent = [per_bank[year] @ population.lenders[ids] for year, ids in enumerate(population.firm)]
    gross_loans = 3 * kept(np.array(lent)) + 1000  # banks lend to households too
    banks = {
        "bank": np.repeat(names, len(years)),
        "year": np.tile(years, len(names)),
        "assets": 1.5 * gross_loans,
        "equity": 1.5 * gross_loans * kept(feedback.capital),
        "gross_loans": gross_loans,
        "provisions": gross_loans * kept(feedback.provisions),
    }
    return pd.DataFrame(firms), pd.DataFrame(banks), pd.DataFrame(loans)
