"""Each remedy that a warning of SpatialFactorPanel names, on a design that raises the warning."""

from functools import partial

import numpy as np
import pytest
from remedy_cases import Remedy, assert_helps, heard, off, precision
from shock_designs import FACTORS, PEER_TERM, factor_model, factor_panel, ring, settled

import spillpanel as spp

ERROR_IN_X = off("x", 1.0)


def fits(data, formula=FACTORS, **options):
    return lambda: factor_model(data, formula).fit(**options)


def weak_factor(rng):
    data = factor_panel(rng, sizes=(2, 0.4))
    repaired = fits(data, criterion="ic2")
    return Remedy("missed weak factors", "criterion='ic2'", fits(data), repaired, ERROR_IN_X)


def shared_shocks(rng):
    data = factor_panel(rng, units=200, shared=0.6)
    repaired = fits(data, cov_type="network", cov_network="w")
    advice = "cov_type='network', cov_network='w'"
    return Remedy("share shocks", advice, fits(data), repaired, precision(PEER_TERM), 0.85)


def capped_count(rng):
    data = factor_panel(rng, sizes=(1, 1, 1))
    flawed, repaired = (fits(data, criterion="ic2", max_factors=most) for most in (2, 6))
    return Remedy("the most that max_factors=", "Raise it", flawed, repaired, ERROR_IN_X)


def unequal_scales(rng):
    data = factor_panel(rng)
    data["big"] = 1000 * rng.normal(size=len(data))
    formula = FACTORS + " + big"
    flawed = fits(data, formula, steps=1)
    repaired = fits(data, formula, steps=1, standardize=True)
    return Remedy("times as much", "standardize=True", flawed, repaired, ERROR_IN_X)


def noisy_weight(rng):
    data = factor_panel(rng, units=20)
    flawed = fits(data, instrument_lags=5)
    repaired = fits(data, instrument_lags=5, weight="paper")
    return Remedy("weight is noisy", "weight='paper'", flawed, repaired, precision("x"), 0.9)


def endogenous_covariate(rng):
    data = factor_panel(rng, units=200)
    data["z"], errors = rng.normal(size=(2, len(data)))
    data["q"] = data["z"] + errors
    data["y"] = data["x"] + data["q"] + errors + np.roll(errors, 1)
    flawed = fits(data, "y ~ x + q")
    return Remedy("J test rejects", "[x ~ z]", flawed, fits(data, "y ~ x + [q ~ z]"), off("q", 1))


def missing_factor(_):
    """J notices the missing factors in only some samples, such as this one."""
    sample = spp.simulate.spatial_factor_design(500, 50).draw(seed=1)
    flawed, repaired = (partial(sample.model.fit, 2, most) for most in (0, 4))
    return Remedy("J test rejects", "more factors", flawed, repaired, off("x2", sample.truth["x2"]))


def unequal_slopes(rng):
    data = factor_panel(rng, units=200, periods=60)
    steep = data["unit"] % 2 == 0
    noise = rng.normal(size=len(data))
    data["x"] = np.where(steep, 2 * (noise + np.roll(noise, 1)), noise)
    data["y"] = np.where(steep, 1.5, 0.5) * data["x"] + rng.normal(size=len(data))
    flawed, repaired = (fits(data, "y ~ x", mean_group=choice) for choice in (False, True))
    return Remedy("J test rejects", "mean_group=True", flawed, repaired, ERROR_IN_X)


def weak_instruments(rng):
    data = factor_panel(rng, units=200)
    by_unit = rng.normal(size=(200, 40)) + data["x"].to_numpy().reshape(200, 40)
    data["y"] = settled(ring(200), 0.4, by_unit).ravel()
    formula = "y ~ netmean(y, w) + x + netmean(x, w)"
    flawed, repaired = (fits(data, formula, spatial_order=n) for n in (1, 2))
    return Remedy("are weak", "spatial_order=2", flawed, repaired, lambda r: r.bse[PEER_TERM])


def short_units(rng):
    data = factor_panel(rng, units=300, periods=25, spillover=0.3)
    flawed = fits(data, mean_group=True, instrument_lags=6)
    harm = off(PEER_TERM, 0.3)
    return Remedy("Each unit's fit", "pooled", flawed, fits(data), harm)


def unidentified_slope(rng):
    data = factor_panel(rng)
    data["q"] = rng.normal(size=len(data)) * (data["unit"] >= 30)
    data["y"] = data["x"] + data["q"] + rng.normal(size=len(data))
    flawed = fits(data, "y ~ x + q", mean_group=True)
    repaired = fits(data.query("unit >= 30"), "y ~ x + q", mean_group=True)
    return Remedy("not identified", "drop those units", flawed, repaired, off("q", 1))


def own_past_as_instrument(rng):
    data = factor_panel(rng)
    data["z"], errors = rng.normal(size=(2, len(data)))
    errors += np.roll(errors, 1)
    data["q"] = data["z"] + errors
    data["y"] = data["x"] + data["q"] + errors
    flawed, repaired = (fits(data, f"y ~ x + [q ~ {name}]") for name in ("lag(q)", "z"))
    return Remedy("part of the instruments", "outside variables", flawed, repaired, off("q", 1))


def many_holes(rng):
    """Holes that depend on the outcome are what the comparison would reveal."""
    data = factor_panel(rng, sizes=(0.5,), units=200)
    data = data[(data["unit"] < 60) | (data["y"].abs() < 1.5)]
    flawed, repaired = (fits(rows, "y ~ lag(y) + x") for rows in (data, data.query("unit < 60")))
    return Remedy("are holes", "nearly complete", flawed, repaired, ERROR_IN_X)


def for_each(call, panels):
    return lambda: [call(data) for data in panels]


def typical_error(term, truth):
    """Short panels are noisy, so the harm is a root mean square over several."""
    return lambda results: np.sqrt(np.mean([off(term, truth)(each) ** 2 for each in results]))


def short_panel(rng):
    panels = [factor_panel(rng, units=200, periods=25, sizes=(2, 1.5)) for _ in range(6)]
    flawed = for_each(lambda data: fits(data.query("period < 5"))(), panels)
    repaired = for_each(lambda data: fits(data)(), panels)
    return Remedy("needs a long panel", "Add periods", flawed, repaired, typical_error("x", 1))


def short_panel_with_even_shocks(rng):
    panels = [factor_panel(rng, units=500, periods=6, sizes=(0,)) for _ in range(10)]
    for data in panels:
        data["y"] += rng.normal(size=6)[data["period"]]
    formula = "y ~ lag(y) + x"
    build = partial(spp.NetworkPanel.from_formula, formula, unit="unit", time="period")
    flawed = for_each(lambda data: fits(data, formula)(), panels)
    repaired = for_each(lambda data: build(data).fit(), panels)
    harm = typical_error("lag(y)", 0.3)
    return Remedy("needs a long panel", "NetworkPanel", flawed, repaired, harm, 0.8)


def wandering_outcome(rng):
    data = factor_panel(rng)
    data["y"] = data.groupby("unit")["y"].cumsum()
    repaired = fits(data, "diff(y) ~ lag(diff(y)) + netmean(diff(y), w) + x")
    return Remedy("may not die out", "diff()", fits(data), repaired, ERROR_IN_X)


@pytest.mark.parametrize(
    "case",
    [
        weak_factor,
        shared_shocks,
        capped_count,
        unequal_scales,
        noisy_weight,
        endogenous_covariate,
        missing_factor,
        unequal_slopes,
        weak_instruments,
        short_units,
        unidentified_slope,
        own_past_as_instrument,
        many_holes,
        short_panel,
        short_panel_with_even_shocks,
        wandering_outcome,
    ],
)
def test_the_remedy_helps(case):
    assert_helps(case(np.random.default_rng(0)))


def test_em_settles_without_the_thin_units_but_not_with_fewer_factors():
    rng = np.random.default_rng(0)
    data = factor_panel(rng, units=200, spillover=0.3)
    data = data[(data["unit"] < 100) | (rng.random(len(data)) < 0.35)]
    _, messages = heard(fits(data, instrument_factors=1, error_factors=1))
    assert any("did not converge" in m and m.endswith("with few rows.") for m in messages)
    result, messages = heard(fits(data.query("unit < 100")))
    assert not messages
    assert ERROR_IN_X(result) < 2 * result.bse["x"]


def test_network_panel_is_no_cure_for_a_short_panel_with_uneven_shocks():
    data = factor_panel(np.random.default_rng(0), units=500, periods=6, sizes=(2, 0.7))
    formula = "y ~ lag(y) + x"
    ours, messages = heard(fits(data, formula))
    other, _ = heard(spp.NetworkPanel.from_formula(formula, data, "unit", "period").fit)
    assert any("NetworkPanel suits short panels, but is biased" in m for m in messages)
    assert ERROR_IN_X(other) > 2 * ERROR_IN_X(ours)


def test_the_factors_stand_in_for_a_common_regressor():
    rng = np.random.default_rng(0)
    data = factor_panel(rng)
    data["rate"] = rng.normal(size=40)[data["period"]]
    data["y"] += 2 * data["rate"]
    flawed, messages = heard(fits(data, "y ~ lag(y) + x + rate"))
    assert any("All units share" in m and "leave them out" in m for m in messages)
    repaired, messages = heard(fits(data, "y ~ lag(y) + x"))
    assert not messages
    assert repaired.n_factors["errors"] == flawed.n_factors["errors"] + 1
    assert repaired.params[["lag(y)", "x"]].tolist() == pytest.approx([0.3, 1], abs=0.035)
