"""Demand and supply shocks, against reference values, explicit pairs and a known truth."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import stored_samples
from doubts import Doubt, may_warn
from numpy.testing import assert_allclose
from scipy import optimize, stats

import spillpanel as spp
from spillpanel import RelationshipShocks, simulate

SMALL_GAP = pytest.mark.filterwarnings("ignore:The eigenvalue gap is small")
FEW_CLUSTERS = may_warn(Doubt.FEW_EFFECTIVE_CLUSTERS)
PAPERS_TEST = pytest.mark.filterwarnings("ignore:The paper's two-way test rejects too often")
CLEAR = {"impact": [[2, -1], [1, 3]], "within_firm": (2, 0.2), "within_pair": (1, 1)}


def draw(seed=0, banks=60, periods=4, firms=1500, **options):
    design = simulate.relationship_design(banks, periods, firms=firms, **CLEAR | options)
    return design.draw(seed).data


def model(data, formula="dp + dq ~ 1", **options):
    return RelationshipShocks.from_formula(formula, data, "firm", "bank", "period", **options)


@pytest.fixture(scope="module")
def data():
    rows = draw().sample(frac=0.9, random_state=0)
    return rows.assign(x=rows.dp + np.random.default_rng(1).normal(size=len(rows)), g=rows.firm % 3)


@pytest.fixture(scope="module")
def markets(check_data):
    oil = check_data.table("crude_oil_trade").eval("price = value_usd / tonnes")
    ids = {"oil": ("importer", "exporter", "year"), "juice": ("store", "brand", "week")}
    logs = {"price_change": "log", "quantity_change": "log", "min_banks": 1, "winsorize": None}
    juice = check_data.table("orange_juice")
    prepared = {
        "oil": RelationshipShocks.prepare(oil, "price", "tonnes", *ids["oil"], price_change="log"),
        "juice": RelationshipShocks.prepare(juice, "price", "move", *ids["juice"], **logs),
    }

    def build(name, year=None):
        rows = prepared[name] if year is None else prepared[name].data.query("year == @year")
        return RelationshipShocks.from_formula("dp + dq ~ 1", rows, *ids[name]), prepared[name].data

    return build


@pytest.mark.parametrize("cov_type", ["agent", "agent_time"])
@pytest.mark.parametrize(
    ("entry", "market"),
    [
        ("crude_oil", ("oil",)),
        ("crude_oil_2016_negative_lam_FF", ("oil", 2016)),
        ("orange_juice", ("juice",)),
    ],
)
@SMALL_GAP
@FEW_CLUSTERS
@PAPERS_TEST
@pytest.mark.filterwarnings("ignore:The sign pattern is not")
def test_reference_values(check_data, markets, entry, market, cov_type):
    expected = check_data.reference("relationship-shocks")[entry]
    inference, (built, rows) = expected["inference"][cov_type], markets(*market)
    result, test = built.fit(cov_type), built.two_way_test(cov_type=cov_type)
    slopes = result.slopes()
    for found, wanted in [
        (result.nobs, expected["nobs"]),
        (result.params, expected["params"]),
        (result.impact, expected["A"]),
        (result.within_bank_signs, expected["lam_FF"]),
        (slopes["slope"], [expected["supply_slope"], expected["demand_slope"]]),
        (result.bse, inference["se"]),
        (slopes["slope_se"], inference["slope_se"]),
        (result.gap_z, inference["gap_z"]),
        (result.effective_clusters, inference["effective_clusters"]),
        ([test.statistic, test.pvalue], [inference["akm_stat"], inference["akm_pvalue"]]),
    ]:
        assert_allclose(found, wanted, rtol=1e-8)
    assert ("sign pattern" in str(result)) != expected["signs_ok"]
    shocks = result.shocks.join(rows).set_index(list(built._columns))
    for row in expected["first_shocks"]:
        found = shocks.loc[(row["firm"], row["bank"], row["time"]), ["demand", "supply"]]
        assert_allclose(found.astype(float), [row["demand"], row["supply"]], rtol=1e-8)


@SMALL_GAP
@FEW_CLUSTERS
@PAPERS_TEST
@pytest.mark.filterwarnings("ignore:In 26 groups.*The eigenvalue gap is small")
def test_complex_years_are_refused_or_marked_and_still_tested(check_data, markets):
    expected = check_data.reference("relationship-shocks")["crude_oil_2002_complex"]
    year = markets("oil", 2002)[0]
    with pytest.raises(spp.SpillpanelError, match=r"complex.*Pool"):
        year.fit()
    statistic = expected["inference"]["agent"]["akm_stat"]
    assert year.two_way_test().statistic == pytest.approx(statistic, rel=1e-8)
    with pytest.warns(spp.SpillpanelWarning, match="3 of 29 groups failed"):
        years = markets("oil")[0].fit_by()
    assert 2002 in years.failures
    assert 2002 not in years
    assert_allclose(years[2016].params, markets("oil", 2016)[0].fit().params)
    assert sum((result.within_bank_signs < 0).any() for result in years.values()) == 11
    assert len(years.plot_slopes().get_legend().get_texts()) == 3


def explicit_pairs(rows, side, clusters):
    """The mean product over listed pairs, and its covariance."""
    other = "firm" if side == "bank" else "bank"
    pairs = rows.merge(rows, on=[side, "period"]).query(f"{other}_x < {other}_y")
    cross = (pairs.dp_x * pairs.dq_y + pairs.dq_x * pairs.dp_y) / 2
    products = pd.concat([pairs.dp_x * pairs.dp_y, cross, pairs.dq_x * pairs.dq_y], axis=1)
    scores = (products - products.mean()).groupby([pairs[c] for c in clusters]).sum() / len(pairs)
    return products.mean().to_numpy(), (scores.T @ scores).to_numpy()


@FEW_CLUSTERS
@pytest.mark.parametrize("cov_type", ["agent", "agent_time"])
@PAPERS_TEST
def test_against_explicit_pairs_and_numerical_derivatives(data, cov_type):
    result = model(data, "dp + dq ~ x + absorb(g)").fit(cov_type)
    rows = data.assign(
        **{y: smf.ols(f"{y} ~ x + C(g) + C(period)", data).fit().resid for y in ("dp", "dq")}
    )
    assert_allclose(result.resid, rows[["dp", "dq"]], atol=1e-8)
    assert_allclose(result.resid + result.fittedvalues, data[["dp", "dq"]])
    assert_allclose(result.shocks.to_numpy() @ result.impact.T.to_numpy(), result.resid, atol=1e-9)
    extra = ["period"] * (cov_type == "agent_time")
    sides = [explicit_pairs(rows, side, [side, *extra]) for side in ("bank", "firm")]

    def implied(params):
        impact = params[:4].reshape(2, 2).T
        matrices = impact @ impact.T, impact * params[4:] @ impact.T
        return np.concatenate([matrix[np.triu_indices(2)] for matrix in matrices])

    params = result.params.to_numpy()
    assert_allclose(implied(params), np.append(sides[0][0], sides[1][0]), rtol=1e-7)
    inverse = np.linalg.inv(optimize.approx_fprime(params, implied))
    cov = sum(
        inverse[:, at : at + 3] @ s[1] @ inverse[:, at : at + 3].T
        for at, s in zip((0, 3), sides, strict=True)
    )
    assert_allclose(result.cov_params(), cov, rtol=1e-4, atol=1e-8)

    def distance(v, mean, cov):
        gap = mean - np.outer(v, v)[np.triu_indices(2)]
        return gap @ np.linalg.solve(cov, gap)

    starts = np.random.default_rng(0).normal(size=(12, 2))
    least = sum(min(optimize.minimize(distance, v, side).fun for v in starts) for side in sides)
    assert result.two_way_test().statistic == pytest.approx(least, rel=1e-6)


@FEW_CLUSTERS
def test_slopes_follow_the_delta_method(data):
    result = model(data).fit()
    slopes = result.slopes().loc["demand"]
    functions = {"slope": "A12 / A22", "elasticity": "A22 / A12"}
    functions["angle"] = "np.degrees(np.arctan(A12 / A22))"
    for name, function in functions.items():
        expected = result.nonlinear(function)
        found = [slopes[name], slopes[f"{name}_se"]]
        assert_allclose(found, [expected.estimate, expected.std_error], rtol=1e-6)
    line = result.plot_curves().lines[1].get_xydata()[1]
    assert line[1] / line[0] == pytest.approx(slopes["slope"])


def test_the_truth_and_the_shocks_are_recovered_without_a_warning():
    rows = draw(banks=300, firms=6000, persistence=0.5)
    result = model(rows).fit()
    assert not result.warnings
    assert result.wald_test(np.eye(6), [2, 1, -1, 3, 2, 0.2]).pvalue > 0.01
    assert result.shocks["demand"].corr(rows.true_demand) > 0.99


def test_the_papers_row_for_25_banks():
    design = simulate.relationship_design(25)
    with pytest.warns(spp.SpillpanelWarning, match="150 of 150 replications warned"):
        frame = simulate.monte_carlo(design, None, 150, seed=0).to_frame().iloc[:4]
    size = frame["truth"].abs()
    assert (np.abs(frame["bias"] - size * [-0.06, -0.22, -0.13, -0.1]) < 3 * frame["bias_se"]).all()
    assert (np.abs(frame["size"] - [0.132, 0.102, 0.107, 0.128]) < 0.08).all()


@FEW_CLUSTERS
@PAPERS_TEST
def test_order_ids_and_roles_change_no_slope(data):
    expected = model(data).fit()
    renamed = data.assign(firm="f" + data.firm.astype(str), period=data.period * 5 + 1990)[::-1]
    assert_allclose(model(renamed).fit().cov_params(), expected.cov_params(), rtol=1e-8)
    swapped = RelationshipShocks.from_formula("dp + dq ~ 1", data, "bank", "firm", "period").fit()
    assert_allclose(swapped.slopes()["slope"], expected.slopes()["slope"])
    rescaled = model(data.assign(dp=data.dp * 1e-6, dq=data.dq * 1e7)).fit(labelling="unit-free")
    assert_allclose(rescaled.tvalues, expected.tvalues, rtol=1e-7)
    assert rescaled.two_way_test().statistic == pytest.approx(expected.two_way_test().statistic)


@FEW_CLUSTERS
def test_labelling_rules(data):
    usual = model(data).fit()
    assert_allclose(model(data).fit(labelling="variance-ratio").params, usual.params)
    with pytest.warns(spp.SpillpanelWarning, match="sign pattern"):
        own = model(data).fit(labelling=[[1, 2], [-3, 1]])
    assert_allclose(own.impact, usual.impact.to_numpy()[:, ::-1] * [-1, 1])
    assert_allclose(own.bse.iloc[4:], usual.bse.iloc[:3:-1])


@FEW_CLUSTERS
def test_fragile_samples_warn_and_hopeless_ones_are_refused(data):
    with pytest.warns(spp.SpillpanelWarning, match="gap is small"):
        assert "gap is small" in str(model(draw(within_firm=(1, 1))).fit())
    with pytest.warns(spp.SpillpanelWarning, match="few effective clusters"):
        assert "few effective clusters" in str(model(draw(bank_sizes="zipf")).fit())
    with pytest.raises(spp.SpillpanelError, match="singular"):
        model(data.assign(dq=2 * data.dp)).fit()
    mirrored = pd.concat([data, data.assign(firm=-1 - data.bank, bank=-1 - data.firm)])
    with pytest.raises(spp.SpillpanelError, match=r"eigenvalues are equal.*Pool"):
        model(mirrored).fit()
    with pytest.raises(spp.SpillpanelError, match="No firm has two banks"):
        model(data.drop_duplicates(["firm", "period"])).fit()
    with pytest.warns(spp.SpillpanelWarning, match="more than 3 banks"):
        assert np.isnan(model(draw(banks=3)).two_way_test().pvalue)


@FEW_CLUSTERS
@PAPERS_TEST
def test_the_bootstrap_holds_its_level_where_the_papers_test_fails():
    rejections = np.zeros(2)
    for seed in range(50):
        built = model(draw(seed, 25, 1, 3000, two_way=True, bank_sizes="zipf"))
        tests = built.two_way_test(), built.two_way_test("bootstrap", draws=39, seed=seed)
        rejections += [test.pvalue <= 0.05 for test in tests]
    assert rejections[0] > 15
    assert rejections[1] <= stats.binom.ppf(0.99, 50, 0.05)
    assert model(draw()).fit().two_way_test("bootstrap", draws=99).pvalue == 0.01
    with pytest.warns(spp.SpillpanelWarning, match="rejects too often"):
        built.two_way_test()


@FEW_CLUSTERS
@pytest.mark.parametrize("right", ["1", "center(x) + C(g)", "x + absorb(g, period)"])
def test_one_period_at_a_time_gives_the_same_fit(data, right):
    whole, frames = model(data, f"dp + dq ~ {right}"), [rows for _, rows in data.groupby("period")]
    source = iter(frames) if right == "1" else lambda: iter(frames)
    streamed = RelationshipShocks.from_periods(f"dp + dq ~ {right}", source, time="period")
    for cov_type in ("agent", "agent_time"):
        result, expected = pickle.loads(pickle.dumps(streamed.fit(cov_type))), whole.fit(cov_type)
        assert_allclose(result.params, expected.params, rtol=1e-8)
        assert_allclose(result.cov_params(), expected.cov_params(), rtol=1e-7)
    assert_allclose(result.shocks_of(frames[1]), expected.shocks.loc[frames[1].index], atol=1e-8)
    with pytest.raises(spp.SpillpanelError, match="shocks_of"):
        _ = result.shocks


@pytest.mark.parametrize(
    ("right", "source", "message"),
    [
        ("x", lambda frames: iter(frames), "read twice"),
        ("absorb(g)", lambda frames: frames, "span periods"),
        ("1", lambda frames: frames * 2, "comes in two frames"),
        ("C(g)", lambda frames: [frames[0], frames[1].query("g > 0")], "controls differ"),
        ("1", lambda frames: [], "no periods"),
        ("1", lambda frames: frames[0], "list or iterator"),
    ],
)
def test_streams_that_would_give_another_fit(data, right, source, message):
    frames = source([rows for _, rows in data.groupby("period")])
    with pytest.raises(spp.SpillpanelError, match=message):
        RelationshipShocks.from_periods(f"dp + dq ~ {right}", frames, time="period")


@FEW_CLUSTERS
@SMALL_GAP
@pytest.mark.filterwarnings("ignore:In 3 groups.*The eigenvalue gap is small")
def test_groups_equal_separate_fits_and_a_failure_is_marked(data):
    rows = data[(data.period < 3) | (data.bank == 0)]
    rows = rows.assign(
        period=rows.period.map({0: "2020m9", 1: "2020m10", 2: "2020m11", 3: "2020m12"})
    )
    with pytest.warns(spp.SpillpanelWarning, match="1 of 4 groups failed"):
        groups = pickle.loads(pickle.dumps(model(rows, "dp + dq ~ x").fit_by()))
    assert groups.to_frame()["error"].notna().tolist() == [False, False, False, True]
    alone = model(rows[rows.period == "2020m10"], "dp + dq ~ x").fit()
    assert_allclose(groups["2020m10"].bse, alone.bse)
    assert_allclose(groups.shocks.loc[alone.shocks.index], alone.shocks)
    assert groups.shocks.index.equals(rows.index[rows.period != "2020m12"])
    assert "failed" in str(groups)
    assert spp.regression_table(groups).to_frame().shape[1] == 3
    assert model(data).fit_by(["g", "period"]).to_frame().index.names == ["g", "period"]


@FEW_CLUSTERS
def test_lags_follow_the_relationship_and_lost_rows_are_counted(data):
    result = model(data, "dp + dq ~ lag(x)").fit()
    earlier = data[["firm", "bank", "period", "x"]].eval("period = period + 1")
    merged = data.reset_index().merge(earlier, on=["firm", "bank", "period"], how="left")
    expected = model(merged.set_index("index"), "dp + dq ~ x_y").fit()
    assert_allclose(result.shocks, expected.shocks, atol=1e-9)
    assert sum(result.rows_lost.values()) == len(data) - result.nobs == merged.x_y.isna().sum()
    assert result.with_shocks().columns.tolist() == [*data.columns, "demand", "supply"]


@FEW_CLUSTERS
def test_means_variation_and_fixed_effects(data):
    result = model(data).fit()
    rows = result.with_shocks(fixed_effects=True)
    assert_allclose(rows[["demand", "supply"]].std(ddof=0), 1)
    expected = rows.groupby(["bank", "period"])["supply"]
    found = result.shock_means(["bank", "period"], standardize=True)
    assert_allclose(found["supply"], expected.mean())
    assert result.variation_table().to_frame().iloc[3]["p50"] == f"{expected.std().median():.3f}"
    parts = rows[["firm_effect", "bank_effect", "two_way_residual"]]
    assert_allclose(parts.sum(axis=1), result.resid["dq"], atol=1e-8)
    for side in ("firm", "bank"):
        cells = rows.groupby([side, "period"])
        assert_allclose(cells["two_way_residual"].mean(), 0, atol=1e-8)
        assert_allclose(cells[f"{side}_effect"].std().dropna(), 0, atol=1e-8)
    assert_allclose(rows.groupby("period")["bank_effect"].mean(), 0, atol=1e-8)


def renamed_model(data, names):
    """The same model, with the columns of firms, banks and periods under other names."""
    rows = data.rename(columns=dict(zip(["firm", "bank", "period"], names, strict=True)))
    return RelationshipShocks.from_formula("dp + dq ~ 1", rows, *names)


@FEW_CLUSTERS
@pytest.mark.parametrize(
    "names",
    [
        ("customer", "firm", "period"),
        ("bank", "firm", "period"),
        ("period", "time", "year"),
        ("time", "period", "firm"),
        ("customer", "lender", "bank"),
    ],
)
def test_defaults_go_by_role_whatever_the_columns_are_called(data, names):
    usual = model(data).fit()
    built = renamed_model(data, names)
    result = built.fit()
    assert result.variation_table().to_text() == usual.variation_table().to_text()
    means = result.shock_means()
    assert means.index.name == names[0]
    assert_allclose(means[["demand", "supply"]], usual.shocks.groupby(data.firm).mean())
    assert_allclose(result.regress("dq ~ supply").bse, usual.regress("dq ~ supply").bse)
    assert result.table_rows == usual.table_rows


@FEW_CLUSTERS
@pytest.mark.parametrize(
    ("names", "by", "remedies"),
    [
        (("customer", "firm", "period"), "firm", {"firm": "customer", "bank": "bank"}),
        (("bank", "lender", "year"), ["year", "bank"], {"bank": "lender", "firm": "firm"}),
        (("period", "bank", "year"), "period", {"period": "time", "firm": "firm"}),
        (("firm", "time", "year"), "time", {"period": "period", "bank": "bank"}),
        (("customer", "bank", "firm"), "firm", {"firm": "customer", "period": "period"}),
    ],
)
def test_an_ambiguous_group_is_refused_and_the_remedies_work(data, names, by, remedies):
    result = renamed_model(data, names).fit()
    with pytest.raises(spp.SpillpanelError, match="ambiguous") as refusal:
        result.shock_means(by)
    assert dict(re.findall(r"For the (\w+)s, write '(\w+)'", str(refusal.value))) == remedies
    for role, name in remedies.items():
        expected = result.shocks.groupby(data[role]).mean()
        assert_allclose(result.shock_means(name)[["demand", "supply"]], expected)


@FEW_CLUSTERS
def test_swapped_columns_must_be_renamed(data):
    with pytest.raises(spp.SpillpanelError, match="For the firms, rename the column 'firm'"):
        renamed_model(data, ("bank", "firm", "period")).fit().shock_means("firm")
    result = renamed_model(data, ("bank", "lender", "period")).fit()
    assert len(result.shock_means("firm")) == data.firm.nunique()


@FEW_CLUSTERS
def test_columns_that_are_no_roles_name_their_groups(data):
    result = renamed_model(data, ("customer", "lender", "year")).fit()
    expected = model(data).fit().shock_means(["bank", "period"])
    for by in (["lender", "year"], ["bank", "period"], ["lender", "time"]):
        assert_allclose(result.shock_means(by), expected)
    with pytest.raises(spp.SpillpanelError, match="Unknown group in by= 'g'"):
        result.shock_means("g")


@FEW_CLUSTERS
def test_the_errors_clusters_are_the_fewer_of_the_two_ways(data):
    assert model(data).fit().n_error_clusters == 60
    assert model(data).fit("agent_time").remove_data().n_error_clusters == 60 * 4
    swapped = RelationshipShocks.from_formula("dp + dq ~ 1", data, "bank", "firm", "period").fit()
    assert swapped.n_error_clusters == 60
    old = pickle.loads(stored_samples.read("0.1.0")["objects"]["shocks"]["pickle"])
    assert isinstance(old.n_error_clusters, int)
    assert old.n_error_clusters == stored_samples.register().bank.nunique()


def test_preparation_by_eye():
    loans = pd.DataFrame(
        [
            ("f", "A", "2020Q1", 2.0, 100),
            ("f", "A", "2020Q2", 2.0, 100),
            ("f", "A", "2020Q2", 5.0, 200),  # a second contract: 300 at 4%
            ("f", "B", "2020Q1", 3.0, 150),
            ("f", "B", "2020Q2", 2.5, 50),
            ("f", "B", "2020Q4", 2.5, 50),  # after a gap
            ("g", "A", "2020Q1", 1.0, 10),
            ("g", "A", "2020Q2", 1.5, 10),  # g's other change is unknown
            ("g", "B", "2020Q1", np.nan, 10),
            ("g", "B", "2020Q2", 1.0, 10),
        ],
        columns=["firm", "bank", "time", "rate", "loan"],
    )
    before = loans.copy()
    found = RelationshipShocks.prepare(loans, "rate", "loan", winsorize=None, lagged="loan")
    assert found.data[["dp", "dq", "lag_loan"]].values.tolist() == [
        [2, 100, 100],
        [-0.5, -100, 150],
    ]
    assert list(found.counts.values()) == [10, 1, 5, 1, 1, 2]
    pd.testing.assert_frame_equal(loans, before)
    options = {"consecutive": False, "min_banks": 1, "quantity_change": "log", "percent": False}
    loose = RelationshipShocks.prepare(loans, "rate", "loan", winsorize=0.25, **options)
    low, high = np.log(1 / 3) / 2, np.log(3) / 2
    assert_allclose(loose.data["dq"], [high, low, 0, 0])
    assert loose.counts["Clipped values of dq"] == 2
    for change, message in [
        ({"sum_contracts": False}, "1 rows repeat"),
        ({"min_banks": 3}, "No row is left"),
        ({"winsorize": 5}, "from 0 to 0.49"),
    ]:
        with pytest.raises(spp.SpillpanelError, match=message):
            RelationshipShocks.prepare(loans, "rate", "loan", **change)
    with pytest.raises(spp.SpillpanelError, match="negative"):
        RelationshipShocks.prepare(loans.eval("loan = -loan"), "rate", "loan")


@pytest.mark.parametrize(
    ("formula", "change", "message"),
    [
        ("dp ~ 1", None, "1 outcome"),
        ("dp + dq ~ [x ~ g]", None, "only holds controls"),
        ("dp + dq ~ 1", lambda rows: pd.concat([rows, rows[:2]]), "2 duplicate rows"),
        ("dp + dq ~ 1", lambda rows: rows.assign(firm=rows.firm.where(rows.g > 0)), "is missing"),
        ("dp + dq ~ 1", lambda rows: rows.assign(dp=rows.period), "dp does not vary"),
        ("dp + dq ~ I(2 * dp)", None, "dp does not vary"),
        ("dp + dq ~ 1", lambda rows: rows.assign(dq=np.inf), "infinite"),
    ],
)
def test_refusals(data, formula, change, message):
    with pytest.raises(spp.SpillpanelError, match=message):
        model(change(data) if change else data, formula).fit()


@FEW_CLUSTERS
@PAPERS_TEST
def test_a_light_result_still_prints_and_tests(data):
    result = model(data).fit()
    text, test = str(result), result.two_way_test()
    light = pickle.dumps(result.remove_data())
    assert len(light) < 5000
    assert (str(pickle.loads(light)), pickle.loads(light).two_way_test()) == (text, test)
