"""Published results of xtabond2, xtdpdsys and xtabond, and runs of plm and pydynpd."""

import re
from pathlib import Path

import numpy as np
import pytest
from doubts import Doubt, may_warn

import spillpanel as spp

CASES = [
    "arellano_bond_table4_a1",
    "arellano_bond_table4_b",
    "endogenous_marks",
    "blundell_bond",
    "difference_in_j",
    "system_time_effects",
    "fod_time_effects",
    "iterated",
    "system_as_plm",
    "system",
    "system_collapsed",
    "system_fod",
    "system_clustered",
    "system_as_xtdpdsys",
    "mixed_marks",
    "anderson_hsiao",
    "gaps",
    "gaps_fod",
    "gaps_system",
]
as_in_stata = may_warn(
    Doubt.MANY_INSTRUMENTS,
    Doubt.HANSEN_POWER,
    Doubt.J_REJECTS,
    Doubt.EXTRA_MOMENTS,
    Doubt.OVER_TIME,
    Doubt.FEW_CLUSTERS,
)


def assert_close(found, expected, tolerance, printed):
    margin = printed if tolerance == "printed" else tolerance * np.maximum(np.abs(expected), 0.001)
    assert (np.abs(np.asarray(found) - expected) <= margin).all(), (found, expected)


def test_every_case_is_listed(check_data):
    assert list(check_data.reference("dynamic-gmm")["cases"]) == CASES


@pytest.mark.parametrize("name", CASES)
@as_in_stata
def test_reference_case(check_data, name):
    case = check_data.reference("dynamic-gmm")["cases"][name]
    data = check_data.table("empluk")
    data = data.query(case["rows"]) if "rows" in case else data
    result = spp.DynamicPanel.from_formula(
        case["formula"], data, "firm", "year", None, case["instruments"], case["time_effects"]
    ).fit(**case["fit"])
    expected = case | case.get("prototype", {})
    tolerance = case["tolerance"]
    assert [term for term in result.params.index if "year" not in term][
        -len(case["names"]) :
    ] == case["names"]
    assert_close(result.params[case["names"]], expected["coef"], tolerance, 5e-6)
    assert_close(result.bse[case["names"]], expected["se"], tolerance, 5e-6)
    assert (result.n_instruments, result.nobs) == (expected["n_instruments"], expected["nobs"])
    tests = {
        "J": result.j_test,
        "sargan": result.sargan_test,
        "ar1": lambda: result.serial_correlation_test(1),
        "ar2": lambda: result.serial_correlation_test(2),
    }
    for key in tests.keys() & expected.keys():
        assert_close(tests[key]().statistic, expected[key], tolerance, 0.006)
    if "J_df" in expected:
        assert result.j_test().df == expected["J_df"]
    for label, (statistic, df) in expected.get("difference_in_j", {}).items():
        row = result.difference_in_j().loc[label]
        assert_close(row["statistic"], statistic, tolerance, 0.006)
        assert row["df"] == df


def translations():
    page = Path(__file__).parents[3] / "docs" / "from-stata-and-r.md"
    for line in page.read_text(encoding="utf-8").splitlines():
        if re.match(r"\| `(xtabond2|xtdpdsys|pgmm)[ (]", line):
            yield [cell.strip(" `") for cell in re.split(r"(?<!\\)\|", line)[2:6]]


TRANSLATED = [
    "difference_in_j",
    "arellano_bond_table4_a1",
    "system",
    "system_collapsed",
    "system_fod",
    "system_clustered",
    "blundell_bond",
    "system_as_xtdpdsys",
    "arellano_bond_table4_b",
    "system_as_plm",
]


@pytest.mark.parametrize(("name", "row"), list(zip(TRANSLATED, translations(), strict=True)))
@as_in_stata
def test_each_translation_in_the_docs_gives_that_tools_figures(check_data, name, row):
    formula, instruments, time_effects, options = row
    case = check_data.reference("dynamic-gmm")["cases"][name]
    result = spp.DynamicPanel.from_formula(
        formula,
        check_data.table("empluk"),
        "firm",
        "year",
        None,
        instruments or None,
        eval(time_effects),
    ).fit(**eval(f"dict({options})"))
    assert_close(result.params[case["names"]], case["coef"], case["tolerance"], 5e-6)
    assert_close(result.bse[case["names"]], case["se"], case["tolerance"], 5e-6)
