"""Ranges, exog() and endog() mean what they would mean written out."""

import pytest
from numpy.testing import assert_allclose

import spillpanel as spp


@pytest.mark.parametrize(
    ("short", "written"),
    [
        ("lag(x, 0:2)", "x + lag(x) + lag(x, 2)"),
        ("lead(x, [2, 1])", "lead(x, 2) + lead(x)"),
        ("lag(x, range(0, 4, 2))", "x + lag(x, 2)"),
        ("lag(x, 1:last)", "lag(x) + lag(x, 2)"),
        ("netlag(x, net, 1:2)", "netlag(x, net) + netlag(x, net, 2)"),
        ("netmean(lag(x, 0:1), net)", "netmean(x, net) + netmean(lag(x), net)"),
        ("lag(x - z1, 0:1)", "I(x - z1) + lag(x - z1)"),
        ("lag(x, 0:1):z1", "x:z1 + lag(x):z1"),
        ("lag(`a, b:c`, 0:1)", "`a, b:c` + lag(`a, b:c`)"),
        ("lead(lead, 0:1) + exog(exog)", "lead + lead(lead) + exog"),
    ],
)
def test_a_range_is_its_terms(case, short, written):
    case = case.with_columns(**{"a, b:c": case.data.x, "lead": case.data.x, "exog": case.data.z1})
    found, expected = (case.model(f"y ~ {side}", context={"last": 2}) for side in (short, written))
    assert found.exog_names == expected.exog_names
    fits = [model.fit(method="within", diagnostics=False) for model in (found, expected)]
    assert_allclose(fits[0].params, fits[1].params)


@pytest.mark.parametrize(
    ("side", "message"),
    [
        ("endog(exog(x))", r"exog\(\) stands inside endog\(\)"),
        ("exog(x) + endog(x)", "in both"),
        ("lag(exog(x))", "outermost"),
        ("exog(lag(y))", "cannot be strictly exogenous"),
        ("exog(x, z1)", "List regressors in it as in a formula"),
        ("lag(x, 0:9)", "beyond the panel's 7 periods"),
        ("lead(x, 7)", "beyond the panel's 7 periods"),
        ("lag(x, 3:1)", "must run upwards"),
        ("lag(x, -2:2)", "use lead"),
        ("lag(x, range(0, 4, 0))", "must run upwards"),
        ("lag(x, [0.5])", "needs whole numbers"),
        ("lag(x, 0:1000000)", "Use a shorter range"),
    ],
)
def test_refusals(case, side, message):
    with pytest.raises(spp.SpillpanelError, match=message):
        case.model(f"y ~ {side}")
