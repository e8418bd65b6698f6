"""The bank application of Kripfganz and Sarafidis (2025), typed as users would type it."""

import numpy as np
import pandas as pd
import pytest
from doubts import Doubt, may_warn

import spillpanel as spp

COVARIATES = "CAR + SIZE + BUFFER + PROFIT + QUALITY + LIQUIDITY"
FORMULA = f"NPL ~ lag(NPL) + [INEFF ~ INTEREST] + {COVARIATES} + netmean(NPL, W)"
NAMES = {"L1.NPL": "lag(NPL)", "W.NPL": "netmean(NPL, W)", "_cons": "Intercept"}


@pytest.fixture(scope="module")
def reference(check_data):
    return check_data.reference("spatial-factor-panel")


@pytest.fixture(scope="module")
def banks(check_data):
    data, edges = check_data.table("banks350"), check_data.table("banks350_W_edges")
    data = data.astype(dict.fromkeys(data.columns[2:], "float32"))

    def build(formula=FORMULA, time_effects=False, **network):
        networks = {"W": spp.Network.from_edges(edges, "neighbor", "ID", **network)}
        return spp.SpatialFactorPanel.from_formula(
            formula, data, unit="ID", time="TIME", networks=networks, time_effects=time_effects
        )

    return build


def figures(result):
    found = {"nz": result.n_instruments, "nobs": result.nobs, "rx": result.n_factors["instruments"]}
    if "errors" in result.n_factors:
        test = result.j_test()
        found |= {"J": test.statistic, "p": test.pvalue, "df": test.df}
        found |= {"ry": result.n_factors["errors"], "share": result.factor_share}
        found |= {"sigma_f": result.sigma_f, "sigma_e": result.sigma_e}
    return found


def pairs(result, table, horizon="long"):
    """Each of our figures, with the table's."""
    effects = result.impacts(horizon).to_frame() if ":" in next(iter(table["coef"])) else None
    for name, expected in table["coef"].items():
        if effects is None:
            ours = result.params[NAMES.get(name, name)], result.bse[NAMES.get(name, name)]
        else:
            effect, variable = name.split(":")
            ours = effects.loc[variable, [effect, f"{effect}_se"]]
        yield from zip([name, f"{name} s.e."], ours, expected, strict=True)
    for name, expected in table.get("stats", {}).items():
        yield name, figures(result)[name], expected


def assert_printed(result, table):
    for name, ours, printed in pairs(result, table):
        digits = len(printed.partition(".")[2])
        assert abs(ours - float(printed)) <= 0.5001 * 10.0**-digits, (name, ours, printed)


@may_warn(
    Doubt.WEAK_FACTORS,
    Doubt.WEAK,
    Doubt.NOISY_MULTIPLIER,
    Doubt.SHORT_UNITS,
    Doubt.UNIDENTIFIED_SLOPE,
)
@pytest.mark.parametrize(
    "network", [{}, {"weight": "weight"}, {"weight": "weight", "normalize": False}], ids=str
)
@pytest.mark.parametrize("table", ["full", "mean_group", "full_long_run"])
def test_published_tables(banks, reference, table, network):
    result = banks(**network).fit(standardize=True, mean_group=table == "mean_group")
    assert_printed(result, reference["published"][table])


@may_warn(Doubt.WEAK_FACTORS, Doubt.WEAK)
@pytest.mark.parametrize(
    "formula",
    [
        f"NPL ~ netmean(NPL, W) + {COVARIATES} + lag(NPL) + [INEFF ~ INTEREST]",
        f"NPL ~ 1 + [lag(NPL) + netmean(NPL, W) + INEFF ~ INTEREST] + {COVARIATES}",
        f"NPL ~ lag(NPL) + netmean(NPL, W) + [INEFF ~ INTEREST + {COVARIATES}] + {COVARIATES}",
        f"NPL ~ [lag(NPL) ~ lag(CAR, 1)] + [INEFF ~ INTEREST] + {COVARIATES} + netmean(NPL, W)",
        f"NPL ~ lag(NPL) + [netmean(NPL, W) ~ netmean(CAR, W)] + [INEFF ~ INTEREST] + {COVARIATES}",
    ],
)
def test_other_spellings(banks, reference, formula):
    result = banks(formula).fit(standardize=True)
    table = reference["computed"]["full"]
    for name, ours, expected in pairs(result, table):
        assert ours == pytest.approx(expected, rel=1e-6), name


@may_warn(
    Doubt.WEAK_FACTORS,
    Doubt.WEAK,
    Doubt.SHORT_UNITS,
    Doubt.UNIDENTIFIED_SLOPE,
    Doubt.UNEQUAL_SCALES,
)
@pytest.mark.parametrize(
    ("table", "options"),
    [
        ("full_short_run", {}),
        ("full_first_stage", {"steps": 1}),
        ("no_std", {"standardize": False}),
        ("two_way_fe", {}),
        ("double_defactoring", {"double_defactor": True}),
        ("mean_group_no_double", {"mean_group": True, "double_defactor": False}),
        ("working_paper_2sls_weight", {"weight": "paper"}),
    ],
)
def test_variants_against_an_independent_implementation(banks, reference, table, options):
    result = banks(time_effects=table == "two_way_fe").fit(**{"standardize": True, **options})
    for name, ours, expected in pairs(result, reference["computed"][table], "short"):
        assert ours == pytest.approx(expected, rel=1e-6), name


@may_warn(Doubt.WEAK_FACTORS, Doubt.WEAK)
def test_relabelled_networks_look_as_good_as_the_real_one(banks):
    result = banks().fit(standardize=True)
    placebo = result.placebo("W", draws=19, seed=0)
    assert np.median(placebo.draws) == pytest.approx(0.39, abs=0.05)
    assert (pd.DataFrame(placebo.draw_tvalues) > 1.96).all(axis=None)
    assert placebo.pvalue > 0.05
