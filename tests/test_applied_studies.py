"""Four textbook studies, against pyfixest, linearmodels and plm."""

import numpy as np
import pytest
from doubts import Doubt, may_warn
from numpy.testing import assert_allclose

import spillpanel as spp

CASES = """
guns_within guns_weighted guns_weighted_robust guns_two_way guns_driscoll_kraay guns_leads_and_lags
guns_subset guns_projections guns_panel_within guns_panel_exog nc_within nc_two_endogenous
nc_one_instrument nc_weighted_subset cigar_within cigar_two_way cigar_lagged_instruments
cigar_projections produc_within produc_driscoll_kraay produc_region_years produc_spatial_lag
produc_panel_within
""".split()  # noqa: SIM905


@pytest.fixture(scope="module")
def names(check_data):
    found = {name: check_data.table(name) for name in ("guns", "nc_crime", "cigar", "produc")}
    for name in ("guns", "cigar", "produc"):
        found[f"{name}_networks"] = {
            "border": spp.Network.from_edges(check_data.table(f"{name}_edges"))
        }
    return {**found, "spp": spp}


def assert_values(result, case, values):
    assert result.params.index.tolist() == case["names"]
    for name, expected in values.items():
        if name == "first_stage_f":
            found = result.first_stage.diagnostics["f.stat"][case["endogenous"]]
        else:
            found = getattr(result, name)
        absolute = case["tolerance"] if name == "pvalues" else 0
        assert_allclose(found, expected, rtol=case["tolerance"], atol=absolute, err_msg=name)


def test_every_reference_case_is_listed(check_data):
    assert list(check_data.reference("applied-studies")["cases"]) == CASES


@may_warn(
    Doubt.WEAK, Doubt.FEW_CLUSTERS, Doubt.FEW_PERIODS, Doubt.WITHIN_BIAS, Doubt.WEIGHTS_CHANGE
)
@pytest.mark.parametrize("name", CASES)
def test_reference_values(check_data, names, name):
    case = check_data.reference("applied-studies")["cases"][name]
    result = eval(case["call"], dict(names))
    for horizon, values in case.get("by_horizon", {}).items():
        assert_values(result[int(horizon)], case, values)
    if "values" in case:
        assert_values(result, case, case["values"])
    if "near" in case:
        assert np.abs(result.bse / case["near"]["bse"] - 1).max() < 0.5
    if name == "nc_two_endogenous":
        assert any("instruments are weak" in doubt for doubt in result.warnings)
