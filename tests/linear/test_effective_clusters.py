"""A policy in a few places has no usable clustered error, and every model says so."""

import warnings

import numpy as np
import pytest
from few_treated import panel

import spillpanel as spp

TWO_WAY = "y ~ x + law + absorb(unit) + absorb(t)"


def network_panel(**options):
    formula = "y ~ lag(y) + x + exog(law)"
    return lambda data: spp.NetworkPanel.from_formula(formula, data, "unit", "t").fit(**options)


def dynamic_panel(data):
    instruments = "gmm(y, 2, 3, collapse=True) + iv(law)"
    model = spp.DynamicPanel.from_formula("y ~ lag(y) + law", data, "unit", "t", None, instruments)
    return model.fit(steps=1)


def spatial_factor(data):
    model = spp.SpatialFactorPanel.from_formula("y ~ x + law", data, "unit", "t")
    return model.fit(instrument_lags=0, instrument_factors=0, error_factors=0, weight="paper")


def peer_effects(data):
    networks = {"W": spp.Network.from_groups(data, "row", "t")}
    model = spp.PeerEffects.from_formula("y ~ x + law + netmean(x, W)", data, "row", networks)
    return model.fit(cluster_by="unit")


FITS = {
    "regress": lambda data: spp.regress(TWO_WAY, data, cluster_by="unit"),
    "jackknife": lambda data: spp.regress(TWO_WAY, data, cluster_by="unit", cov_type="jackknife"),
    "two ways": lambda data: spp.regress(TWO_WAY, data, cluster_by=["unit", "t"]),
    "default": network_panel(),
    "pooled": network_panel(instruments="pooled"),
    "within": network_panel(method="within"),
    "corrected": network_panel(method="corrected"),
    "dynamic": dynamic_panel,
    "factors": spatial_factor,
    "peers": peer_effects,
}


def fitted(name, data):
    """The result, and its warnings of this kind."""
    with warnings.catch_warnings(record=True):
        warnings.simplefilter("always", spp.SpillpanelWarning)
        result = FITS[name](data)
    return result, [w for w in result.warnings if w.startswith("A few clusters decide")]


@pytest.mark.parametrize("name", FITS)
def test_one_treated_unit_is_flagged_and_many_are_not(name):
    result, (warning,) = fitted(name, panel(treated=1))
    assert "decide 'law':" in warning and "far too small" in warning
    assert result.checks.loc["Effective clusters", "flagged"]
    assert not fitted(name, panel(treated=25))[1]


def test_the_count_is_that_of_a_difference_in_means():
    # Each treated unit weighs 1/3 in the estimate, and each of the others 1/47.
    shares = np.repeat([1 / 3, 1 / 47], [3, 47]) ** 2
    with pytest.warns(spp.SpillpanelWarning, match="A few clusters decide 'law'"):
        model = spp.NetworkPanel.from_formula("y ~ exog(law)", panel(treated=3), "unit", "t")
        found = model.fit().checks.loc["Effective clusters", "statistic"]
    assert found == pytest.approx(shares.sum() ** 2 / (shares @ shares))


def test_only_tests_of_the_policy_repeat_the_warning():
    result, _ = fitted("within", panel(treated=1))
    assert "A few clusters decide this term" in str(result.wald_test("law = 0"))
    assert not result.wald_test("x = 0").warnings
    own, other = (result.sensitivity(term).to_frame()["flagged"].iloc[0] for term in ("law", "x"))
    assert "clusters" in own and "clusters" not in other


def test_the_plain_sandwich_needs_more_treated_clusters_than_the_jackknife():
    assert fitted("pooled", panel(treated=4))[1]
    assert not fitted("default", panel(treated=4))[1]


def test_it_is_found_among_many_units_too():
    assert fitted("default", panel(treated=1, units=6000, periods=6))[1]


@pytest.mark.parametrize("treated", [1, 2])
def test_the_bootstrap_that_the_warning_names_keeps_its_size(treated):
    usual = []
    bootstrap = []
    for seed in range(60):
        result, (warning,) = fitted("default", panel(treated, seed))
        assert "score_bootstrap()" in warning
        usual.append(result.pvalues["law"])
        with warnings.catch_warnings(record=True):
            test = result.score_bootstrap("law = 0", draws=99)
        assert not any("few clusters" in caveat for caveat in test.warnings)
        bootstrap.append(test.pvalue)
    assert np.mean(np.array(bootstrap) <= 0.05) <= 0.05
    assert np.mean(np.array(usual) < 0.05) > 0.12


def test_more_treated_clusters_restore_the_size():
    fits = [fitted("jackknife", panel(10, seed)) for seed in range(100)]
    assert not any(heard for _, heard in fits)
    assert np.mean([result.pvalues["law"] < 0.05 for result, _ in fits]) <= 0.1
