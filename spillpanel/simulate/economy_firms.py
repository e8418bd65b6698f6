"""The parts of the simulated economy that no feedback touches: firms, their sizes and banks."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

# Years simulated before the first one that is kept, so that the data start mid-course.
BURN_IN = 5
_LEAST_FIRMS = 30
_HOME_BANKS = 3


@dataclass(frozen=True)
class Population:
    """Arrays of years by places. When a firm leaves, a new one takes its place next year.

    ``industry`` has one entry for each place, and ``loans`` lists (firm, bank) pairs.
    """

    industry: np.ndarray
    firm: np.ndarray
    tenure: np.ndarray
    age: np.ndarray
    fails: np.ndarray
    assets: np.ndarray
    debt: np.ndarray
    loans: np.ndarray
    lenders: sparse.csr_array


def draw_population(
    rng: np.random.Generator, places: int, banks: int, industries: int, years: int, turnover: float
) -> Population:
    shape = BURN_IN + years, places
    least = min(_LEAST_FIRMS, places // industries)
    pull = rng.lognormal(0, 1, industries)
    counts = least + rng.multinomial(places - least * industries, pull / pull.sum())
    industry = np.repeat(np.arange(industries), counts)
    leaves = rng.random(shape) < turnover
    enters = np.vstack([np.ones(places, dtype=bool), leaves[:-1]])
    # Firms are numbered place by place, so that each place's run of years is one firm.
    firm = np.cumsum(enters.T).reshape(places, -1).T - 1
    place, first_year = np.nonzero(enters.T)
    size = len(place)
    tenure = np.arange(shape[0])[:, None] - first_year[firm]
    age = tenure + np.where(first_year == 0, rng.integers(0, 30, size), 0)[firm]
    assets = rng.lognormal(6.6, 1.0, size)[firm] * rng.lognormal(0, 0.08, shape)
    debt = assets * rng.beta(2, 4, size)[firm] * rng.uniform(0.85, 1.15, shape)
    fails = leaves & (rng.random(shape) < 0.8)  # the others merge
    loans = _draw_loans(rng, industry[place], banks, industries)
    lenders = sparse.csr_array((np.ones(len(loans)), tuple(loans.T)), shape=(size, banks))
    return Population(industry, firm, tenure, age, fails, assets, debt, loans, lenders)


def _draw_loans(
    rng: np.random.Generator, industry: np.ndarray, banks: int, industries: int
) -> np.ndarray:
    """Most loans come from an industry's few home banks, and the rest from the large banks."""
    size = np.arange(1.0, banks + 1) ** -2.0
    home = rng.permutation(np.arange(industries * _HOME_BANKS) % banks).reshape(industries, -1)
    firm = np.repeat(np.arange(len(industry)), np.minimum(rng.geometric(0.55, len(industry)), 8))
    near = home[industry[firm], rng.integers(_HOME_BANKS, size=len(firm))]
    large = rng.choice(banks, len(firm), p=size / size.sum())
    bank = np.where(rng.random(len(firm)) < 0.65, near, large)
    first = np.sort(np.unique(firm * banks + bank, return_index=True)[1])
    return np.column_stack([firm[first], bank[first]])
