"""Results of spatialreg, splm, spdep and spreg, and of a separate implementation."""

import numpy as np
import pytest
from doubts import Doubt, may_warn

import spillpanel as spp

CASES = [
    "columbus_lag",
    "columbus_error",
    "columbus_durbin",
    "columbus_combined",
    "produc_lag_direct",
    "produc_combined_direct",
    "produc_lag",
    "produc_error",
    "produc_combined",
    "produc_error_both",
    "cigar_lag_direct",
    "cigar_error_time_direct",
    "cigar_durbin_both_direct",
    "cigar_durbin_both",
    "cigar_lag_both_sums",
    "cigar_dynamic_direct",
    "cigar_dynamic",
    "cigar_dynamic_both",
    "cigar_factors_direct",
    "cigar_factors",
    "cigar_static_factors_both",
    "ncovr_lag_direct",
    "ncovr_error_direct",
    "texas_combined",
]
real_data = may_warn(
    Doubt.SHARED_SHOCKS,
    Doubt.OVER_TIME,
    Doubt.PERIOD_SHOCKS,
    Doubt.NOISY_MULTIPLIER,
    Doubt.UNCORRECTED,
)


def model_of(check_data, case):
    data = check_data.table(case["data"])
    edges = check_data.table(case["data"].removesuffix("_panel") + "_edges")
    options = {"normalize": "network" not in case}
    if "rows" in case:
        data = data.query("state == 48")
        edges = edges[edges[["source", "target"]].isin(set(data["county"])).all(axis=1)]
        edges = edges.assign(weight=1 / 6.5986154104)
        options["weight"] = "weight"
    networks = {"W": spp.Network.from_edges(edges, **options)}
    index = check_data.reference("spatial-likelihood")["index"][case["data"]]
    return spp.SpatialPanel.from_formula(
        case["formula"], data, networks=networks, **index, **case["model"]
    )


def assert_close(found, expected, tolerance):
    for name, value in expected.items():
        if name != "origin":
            assert abs(found[name] - value) <= tolerance * max(abs(value), 0.001), (
                name,
                found[name],
                value,
            )


def test_every_case_is_listed(check_data):
    assert list(check_data.reference("spatial-likelihood")["cases"]) == CASES


@pytest.mark.parametrize("name", CASES)
@real_data
def test_reference_case(check_data, name):
    case = check_data.reference("spatial-likelihood")["cases"][name]
    tolerance = case["tolerance"]
    model = model_of(check_data, case)
    result = model.fit(**case["fit"])
    assert list(result.params.index) == list(case["params"])
    assert_close(result.params, case["params"], tolerance)
    assert_close(result.bse, case["bse"], tolerance)
    scalars = {key: case[key] for key in ("llf", "sigma2") if key in case}
    assert_close({"llf": result.llf, "sigma2": result.sigma2}, scalars, tolerance)
    if "robust_bse" in case:
        assert_close(model.fit(**case["fit"], cov_type="robust").bse, case["robust_bse"], tolerance)
    if "lm_tests" in case:
        assert_close(result.lm_tests()["statistic"], case["lm_tests"], tolerance)
    for key, horizon in [("impacts", "long"), ("impacts_short", "short")]:
        for variable in case.get(key, {}).keys() - {"origin"}:
            assert_close(
                result.impacts(horizon).to_frame().loc[variable], case[key][variable], tolerance
            )
    printed = case.get("printed", {})
    for key in printed.keys() & {"params", "bse"}:
        found = getattr(result, key)[list(printed[key])]
        np.testing.assert_allclose(
            found, list(printed[key].values()), atol=printed["absolute_tolerance"]
        )
