"""Each remedy that a warning of the factor step names, on a design that raises the warning."""

import numpy as np
import pandas as pd
import pytest
from gibbs import simulate_blocks
from remedy_cases import Remedy, assert_helps

import spillpanel as spp


def removes(series, factors, groups=None, **options):
    def call():
        model = spp.Connectedness(series, 1, groups, factors, factor_options=options, seed=0)
        spp.errors.warn(*model.common_factors.warnings)
        return model.common_factors

    return call


def three_factors(rng, count, size=1.0):
    """Series, and the harm: how far the first 12 series' remainders are from their own parts."""
    own = rng.normal(size=(400, count))
    series = pd.DataFrame(own + size * rng.normal(size=(400, 3)) @ rng.normal(size=(3, count)))
    return series, lambda common: np.var(common.remainder.to_numpy()[:, :12] - own[:, :12])


def unsettled_count(rng):
    series, harm = three_factors(rng, 40)
    flawed = removes(series, "auto", min_width=3)
    return Remedy("did not settle", "give factors= a number", flawed, removes(series, 3), harm)


def few_series_and_more(rng):
    series, harm = three_factors(rng, 60)
    flawed = removes(series.iloc[:, :12], "auto")
    return Remedy("rough guide", "more series", flawed, removes(series, "auto"), harm)


def few_series_and_a_number(rng):
    """The count is right in some samples, so the harm is a mean over several."""
    cases = [three_factors(rng, 12, 0.7) for _ in range(6)]

    def each(factors):
        return lambda: np.mean([harm(removes(series, factors)()) for series, harm in cases])

    return Remedy("rough guide", "a number", each("auto"), each(3), float, 0.7)


def two_blocks(_):
    series, groups, truth = simulate_blocks(200, 40, 10, seed=0)
    two = groups.isin(["block 0", "block 1"])
    flawed = removes(series.loc[:, two], "hierarchical", groups[two], sweeps=100)
    repaired = removes(series, "hierarchical", groups, sweeps=100)

    def missed(common):
        return 1 - np.corrcoef(common.factors["Global factor"], truth[:, 0])[0, 1] ** 2

    return Remedy("poorly identified", "series from other groups", flawed, repaired, missed)


def no_global_factor(_):
    """The harm is the share that is taken out, where the blocks have nothing in common."""
    series, groups, _ = simulate_blocks(300, 24, 6, seed=0, global_loading=0)
    flawed = removes(series, "hierarchical", groups, sweeps=100)
    repaired = removes(series, "auto")
    return Remedy("poorly identified", "'auto'", flawed, repaired, lambda c: c.r_squared().mean())


def spare_global_factor(_):
    """The harm is the share that is taken out beyond the true global factor's."""
    series, groups, truth = simulate_blocks(200, 20, 5, seed=0)
    flawed, repaired = (
        removes(series, "hierarchical", groups, sweeps=100, global_factors=n) for n in (2, 1)
    )

    def excess(common):
        return common.r_squared().mean() - np.mean(series.corrwith(pd.Series(truth[:, 0])) ** 2)

    return Remedy("poorly identified", "Lower global_factors", flawed, repaired, excess, 0.7)


def alike_leaders(rng):
    """The first two series of a block load alike. The harm is the loadings' spread."""
    factors = rng.normal(size=(300, 1)) + rng.normal(size=(300, 4))
    loadings = np.zeros((4, 16))
    loadings[:2, :8] = [[1] * 8, [0, 0, 1, -1, 1, -1, 1, -1]]
    loadings[2, 8:12] = loadings[3, 12:] = 1
    series = pd.DataFrame(factors @ loadings + 0.7 * rng.normal(size=(300, 16)))
    groups = pd.Series(["a"] * 8 + ["b"] * 4 + ["c"] * 4)
    flawed, repaired = (
        removes(part, "hierarchical", groups, sweeps=100, block_factors={"a": 2})
        for part in (series, series[[0, *range(2, 16), 1]])
    )

    def unsure(common):
        return common.posterior.loc["loading 2", "sd"].mean()

    return Remedy("leading series", "order the columns", flawed, repaired, unsure)


@pytest.mark.parametrize(
    "case",
    [
        unsettled_count,
        few_series_and_more,
        few_series_and_a_number,
        two_blocks,
        no_global_factor,
        spare_global_factor,
        alike_leaders,
    ],
)
def test_the_remedy_helps(case):
    assert_helps(case(np.random.default_rng(0)))
