"""A sample's fit merges the design's options with the user's."""

import pickle
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import stored_samples
from cases import simulate as simulate_case
from numpy.testing import assert_array_equal

import spillpanel as spp
from spillpanel import simulate


def stored(name):
    return pickle.loads(stored_samples.read("0.1.0")["objects"][name]["pickle"])


def assert_same_fit(found, expected):
    assert_array_equal(found.params, expected.params)
    assert_array_equal(found.bse, expected.bse)


@pytest.fixture(scope="module", params=["new", "stored sample", "stored design"])
def factors(request):
    if request.param == "stored sample":
        return stored("factor sample")
    if request.param == "stored design":
        return stored("factor design").draw(seed=0)
    return simulate.spatial_factor_design(30, 25).draw(seed=0)


@pytest.fixture(scope="module")
def panel():
    return simulate_case(units=600, periods=6, seed=1)


@pytest.mark.filterwarnings("ignore:With 30 units for 8 instruments")
def test_a_positional_argument_keeps_the_papers_weight(factors):
    paper = factors.model.fit(1, weight="paper")
    assert not np.allclose(paper.params, factors.model.fit(1).params)
    for result in (factors.fit(), factors.fit(1), factors.fit(instrument_lags=1)):
        assert_same_fit(result, paper)
    assert_same_fit(factors.fit(1, weight="stata"), factors.model.fit(1))


@pytest.mark.parametrize(
    ("arguments", "options"),
    [((), {"mean_group": True}), ((1, 4, False, True), {}), ((), {"steps": 1})],
)
def test_a_fit_without_a_second_stage_skips_the_weight(factors, arguments, options):
    assert_same_fit(factors.fit(*arguments, **options), factors.model.fit(*arguments, **options))
    with pytest.raises(spp.SpillpanelError, match="belong to the second stage"):
        factors.fit(*arguments, weight="paper", **options)


def test_an_argument_given_twice_is_refused(factors):
    with pytest.raises(TypeError, match="multiple values for argument 'instrument_lags'"):
        factors.fit(1, instrument_lags=2)


def test_the_defaults_are_shown(factors):
    assert repr(factors).endswith("three factors; fit() defaults to weight='paper'>")
    assert repr(stored("register sample")).endswith(
        "cov_type='agent_time', labelling=[[7.5101, -1.5346], [0.167, 2.2644]]>"
    )
    assert repr(stored("peer sample")) == str(stored("peer sample"))


@pytest.mark.filterwarnings("ignore:The eigenvalue gap is small")
@pytest.mark.filterwarnings("ignore:The sign pattern is not")
def test_a_positional_argument_replaces_only_its_own_default():
    impact = np.array([[-1.5, 7.5], [2.3, 0.2]])
    sample = simulate.relationship_design(banks=60, firms=3000, impact=impact).draw(seed=0)
    assert not np.allclose(sample.fit("agent").params, sample.model.fit("agent").params)
    assert_same_fit(sample.fit("agent"), sample.model.fit("agent", impact))


GMM = {"instruments": "gmm", "collapse": True, "max_depth": 2}
LEFT_OUT = {"instruments": "projection-b", "leave_one_out": True}


@pytest.mark.filterwarnings("ignore:The instruments are weak")
@pytest.mark.filterwarnings("ignore:The instruments overfit")
@pytest.mark.parametrize(
    ("original", "instruments", "kept"),
    [
        (GMM, "levels", {}),
        (GMM, "gmm", {"collapse": True, "max_depth": 2}),
        (LEFT_OUT, "levels", {}),
        (LEFT_OUT, "projection-a", {"leave_one_out": True}),
        ({"cov_type": "jackknife"}, "gmm", {"cov_type": "cluster"}),
        ({"cov_type": "jackknife"}, "projection-a", {"cov_type": "jackknife"}),
        ({"cov_type": "cluster"}, "projection-a", {"cov_type": "cluster"}),
        ({"steps": 1}, "gmm", {"steps": 1}),
    ],
)
def test_a_fitted_design_keeps_the_options_that_apply(panel, original, instruments, kept):
    sample = simulate.fitted_design(panel.fit(**original)).draw(seed=0)
    assert_same_fit(sample.fit(), sample.model.fit(**original))
    expected = sample.model.fit(instruments, **kept)
    assert_same_fit(sample.fit(instruments), expected)
    assert_same_fit(sample.fit(instruments=instruments), expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"instruments": "levels", "collapse": True}, "shape instruments='gmm'"),
        ({"leave_one_out": True}, "is for the projection sets"),
        ({"cov_type": "jackknife"}, "The jackknife needs one instrument"),
    ],
)
def test_the_users_options_are_never_skipped(panel, options, message):
    sample = simulate.fitted_design(panel.fit(**GMM)).draw(seed=0)
    with pytest.raises(spp.SpillpanelError, match=message):
        sample.fit(**options)


def test_a_fit_that_takes_any_keywords(factors):
    model = SimpleNamespace(fit=lambda lags=1, **keywords: (lags, keywords))
    sample = replace(factors, _build=lambda data, networks: model)
    assert sample.fit(2, other=3) == (2, {"weight": "paper", "other": 3})
    assert sample.fit(weight="stata") == (1, {"weight": "stata"})
    assert sample.fit(mean_group=True) == (1, {"mean_group": True})
