"""Inputs that break other packages, tried on every model."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from awkward_models import (
    ALL,
    PANELS,
    PEERS,
    PERIODS,
    PREPARED,
    REGRESS,
    SHOCKS,
    UNITS,
    WITH_NETWORKS,
    WITH_PERIODS,
    WITH_SLOPES,
    edges,
    network,
    series,
)
from doubts import Doubt, may_warn

import spillpanel as spp


def each(models):
    cases = [pytest.param(model, marks=may_warn(*model.doubts), id=str(model)) for model in models]
    return pytest.mark.parametrize("model", cases)


def refused(pattern):
    return pytest.raises(spp.SpillpanelError, match=pattern)


def assert_same(found, expected):
    assert found.nobs == expected.nobs
    np.testing.assert_allclose(found.params, expected.params, rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(found.bse, expected.bse, rtol=1e-6, atol=1e-9)


def text(result):
    return " ".join(result.summary().as_text().split())


SPELLINGS = {
    "quarter starts": lambda n: pd.date_range("2020-01-01", periods=n, freq="QS"),
    "dates as text": lambda n: pd.date_range("2020-01-01", periods=n, freq="QS").astype(str),
    "quarters": lambda n: pd.period_range("2020Q1", periods=n, freq="Q").astype(str),
    "Periods": lambda n: pd.period_range("2020Q1", periods=n, freq="Q"),
    "Stata months": lambda n: [f"{2020 + (m + 7) // 12}m{(m + 7) % 12 + 1}" for m in range(n)],
    "coded months": lambda n: [202001 + (m + 7) // 12 * 100 + (m + 7) % 12 for m in range(n)],
    "years as text": lambda n: [str(2005 + year) for year in range(n)],
    "years as floats": lambda n: 2005.0 + np.arange(n),
}


def respelled(data, labels):
    return data.assign(t=pd.Index(labels).take(data.t - 2000))


class TestPanelsAndFormulas:
    @each([model for model in PANELS if model.name != "likelihood"])
    def test_a_gap_costs_the_next_row_and_is_counted(self, model):
        data = model.data().query("not (id == 5 and t == 2003)")
        result = model.fit(data)
        assert data.query("id == 5 and t == 2004").index[0] not in result.resid.dropna().index
        assert result.rows_lost["missing lag(y)"] == 1

    def test_prepare_takes_no_change_across_a_gap(self):
        data = PREPARED.data().query("not (id == 5 and t == 2003)")
        prepared = spp.RelationshipShocks.prepare(data, "y", "amount", "id", "g", "t").data
        assert set(prepared.query("id == 5").t) == set(range(2001, 2000 + PERIODS)) - {2003, 2004}

    @each(ALL)
    def test_any_row_order_and_any_index(self, model):
        data = model.data().sample(frac=1, random_state=0)
        before = data.copy()
        result = model.fit(data)
        assert_same(result, model.baseline())
        np.testing.assert_allclose(
            result.resid.sort_index(), model.baseline().resid.sort_index(), atol=1e-7
        )
        pd.testing.assert_frame_equal(data, before)
        assert_same(model.fit(data.set_axis(np.arange(len(data)) % 7)), result)
        assert_same(model.fit(data.set_index(["id", "t"])), result)
        assert_same(model.fit(data.set_index(["id", "t"], drop=False)), result)

    @each(ALL)
    def test_any_storage_type(self, model):
        data = model.data()
        for stored in (
            data.convert_dtypes(),
            data.convert_dtypes(dtype_backend="pyarrow"),
            data.astype(object),
            data.astype({"id": "category", "g": "category", "t": "category"}),
            data.astype({"id": "uint8", "g": "int8", "t": "int16"}),
            data.astype({"id": str, "g": str, "t": str}),
            pl.DataFrame(data.to_dict("list")),
        ):
            assert_same(model.fit(stored), model.baseline())

    @each(WITH_PERIODS)
    def test_spellings_of_periods(self, model):
        for spell in SPELLINGS.values():
            assert_same(model.fit(respelled(model.data(), spell(PERIODS))), model.baseline())

    @each([*PANELS, PREPARED])
    def test_unsettled_day_and_month(self, model):
        with refused("day or the month"):
            model.fit(respelled(model.data(), [f"0{m + 1}/04/2020" for m in range(PERIODS)]))

    @each([*WITH_NETWORKS, SHOCKS])
    def test_duplicate_rows(self, model):
        data = model.data()
        with refused("2 duplicate rows.*first for"):
            model.fit(pd.concat([data, data.iloc[[8, 9]]]))

    @each(WITH_PERIODS)
    def test_one_period_in_two_spellings_is_one_period(self, model):
        data = model.data()
        mixed = np.where(data.id % 2, data.t.astype(str) + "-01-01", data.t.astype(str) + "-1-1")
        assert_same(model.fit(data.assign(t=mixed)), model.baseline())

    @each([*WITH_SLOPES, SHOCKS])
    @pytest.mark.parametrize("name", ["y", "x"])
    def test_a_missing_value_is_counted_by_cause(self, model, name):
        data = model.data()
        data.loc[data.index[-1], name] = np.nan
        result = model.fit(data.set_axis([0] * len(data)))
        assert result.rows_lost[f"missing {name}"] == 1
        assert f"missing {name}" in text(result)
        assert np.isfinite(result.bse).all()

    @each(ALL)
    def test_infinities(self, model):
        data = model.data()
        with refused(r"log\(w\) is infinite in 1 row, first at index"):
            model.fit(data.assign(w=np.arange(len(data))[::-1]), "x + log(w)")

    @each(ALL)
    @pytest.mark.parametrize("value", ["1,5", ".", "n.a."])
    def test_numbers_as_text(self, model, value):
        data = model.data()
        written = data.x.round(2).astype(str).mask(data.index == len(data) - 1, value)
        with refused(f"x holds text like '{value}'"):
            model.fit(data.assign(x=written))

    @each([*PANELS, REGRESS])
    def test_a_regressor_constant_within_unit_is_dropped_by_name(self, model):
        data = model.data()
        with pytest.warns(spp.SpillpanelWarning, match="absorbed.*'fixed'"):
            result = model.fit(data.assign(fixed=1e9 * np.sqrt(data.id + 0.1)), "x + fixed + w")
        assert_same(result, model.baseline())

    @each([*PANELS[:-1], PEERS])
    def test_dummies_that_the_effects_absorb_are_dropped_by_name(self, model):
        dummies = "C(g)" if model is PEERS else "C(t)"
        with pytest.warns(spp.SpillpanelWarning, match=r"absorbed.*'C\(.\)\[T\."):
            assert_same(model.fit(terms=f"x + w + {dummies}"), model.baseline())

    @each([SHOCKS, PREPARED])
    def test_a_redundant_control_changes_nothing(self, model):
        assert_same(model.fit(terms="x + w + I(x - 2 * w) + C(t)"), model.baseline())

    @each(ALL)
    def test_billions_beside_thousandths(self, model):
        data = model.data()
        result = model.fit(data.assign(x=data.x * 1e9, w=data.w * 1e-3))
        np.testing.assert_allclose(result.tvalues, model.baseline().tvalues, rtol=1e-6)

    @each(WITH_SLOPES)
    def test_an_outcome_in_billions(self, model):
        data = model.data()
        result = model.fit(data.assign(y=data.y * 1e9, w=data.w * 1e-3))
        np.testing.assert_allclose(result.tvalues, model.baseline().tvalues, rtol=1e-6)

    @each(ALL)
    def test_odd_column_names(self, model):
        for term in ("`total assets`", "gdp.pc", "año", "net", "lag", "`1`"):
            name = term.strip("`")
            result = model.fit(model.data().rename(columns={"x": name}), f"{term} + w")
            assert_same(result, model.baseline())
            if model in WITH_SLOPES:
                assert result.t_test(f"{term} = 0").pvalue == pytest.approx(result.pvalues[name])
                assert name in spp.regression_table([result]).to_markdown()

    @each(ALL)
    def test_a_column_named_1_beside_a_category(self, model):
        data = model.data()
        data["kind"] = np.where(data.w > 0, "up", "down")
        result = model.fit(data.rename(columns={"x": 1}), "`1` + kind")
        assert_same(result, model.fit(data, "x + kind"))

    @each(WITH_SLOPES)
    def test_coefficients_never_share_a_name(self, model):
        data = model.data()
        data["kind"] = np.where(data.w > 0, "up", "down")
        with refused(r"named 'kind\[T.up\]'"):
            model.fit(data.rename(columns={"x": "kind[T.up]"}), "`kind[T.up]` + kind")

    def test_a_column_named_like_the_intercept(self):
        data = REGRESS.data().rename(columns={"x": "Intercept"})
        with refused("named 'Intercept'"):
            spp.regress("y ~ Intercept", data)
        assert list(spp.regress("y ~ 0 + Intercept", data).params.index) == ["Intercept"]

    @may_warn(Doubt.FEW_CLUSTERS, Doubt.SIGN_PATTERN)
    @each(ALL)
    def test_tiny_samples_are_summarised_or_refused(self, model):
        data = model.data()
        for tiny in (
            data[data.t < data.t.min() + 3],
            data[(data.t < data.t.min() + 3) & (data.id < 2)],
            data[data.id < 6],
            data.head(6),
            data.head(1),
            data.head(0),
            data.assign(g=data.id),
            data.assign(y=1.0),
            data.assign(x=np.nan),
        ):
            try:
                assert "nan" not in text(model.fit(tiny)).split()
            except spp.SpillpanelError as error:
                assert len(str(error).split()) > 8


class TestLabelsAndOptions:
    @each([PANELS[0], PEERS])
    def test_a_group_in_two_spellings_is_not_two_groups(self, model):
        data = model.data()
        with refused("'g' spells 4 ids in more than one way"):
            model.fit(data.assign(g=data.g.astype(object).mask(data.id < 9, data.g.astype(str))))

    def test_an_empty_label_is_no_cluster(self):
        data = REGRESS.data()
        with refused("cluster_by= column 'g' is missing in 135 rows"):
            spp.regress(
                "y ~ x", data.assign(g=data.g.map(["", *"abc"].__getitem__)), cluster_by="g"
            )

    @each([PANELS[0], PEERS, REGRESS])
    def test_a_perfect_fit_warns(self, model):
        data = model.data()
        with pytest.warns(spp.SpillpanelWarning, match="The fit is perfect"):
            result = model.fit(data.assign(y=2 * data.x + data.w))
        assert "The fit is perfect" in text(result)

    @may_warn(Doubt.SMALL_GAP, Doubt.SIGN_PATTERN, Doubt.FEW_EFFECTIVE_CLUSTERS)
    def test_dates_in_one_period_are_one_period_after_prepare(self):
        data = PREPARED.data()
        days = pd.to_datetime(data.t.astype(str)) + pd.to_timedelta(data.id, "D")
        for dated in data.assign(t=days), data.assign(t=days).set_index(["id", "t"]):
            ready = spp.RelationshipShocks.prepare(dated, "y", "amount", "id", "g", "t", freq="Y")
            result = spp.RelationshipShocks.from_formula("dp + dq ~ x + w", ready, "id", "g").fit()
            assert_same(result, PREPARED.baseline())

    def test_midpoint_growth_of_a_negative_price(self):
        columns = PREPARED.data(), "y", "amount", "id", "g", "t"
        with refused("wrong sign: the price 'y' is negative"):
            spp.RelationshipShocks.prepare(*columns, price_change="midpoint")

    def test_a_lag_without_periods(self):
        with refused(r"lag\(x\) needs earlier periods"):
            spp.RelationshipShocks.from_formula("y + v ~ lag(x)", PEERS.data(), "id", "g")

    @may_warn(Doubt.FAILED_HORIZONS)
    def test_regressions_take_a_panel_and_any_names(self):
        assert_same(REGRESS.fit(spp.Panel(REGRESS.data(), "id", "t")), REGRESS.baseline())
        data = REGRESS.data().rename(columns={"y": "a~b", "x": "c  d"})
        found = spp.regress_by_horizon("`a~b` ~ `c  d`", data, "id", "t", 2002, [1, 30], along=None)
        expected = spp.regress_by_horizon("y ~ x", REGRESS.data(), "id", "t", 2002, 1)
        assert_same(found[1], expected[1])
        assert "no rows that far" in found.failures[30]

    @may_warn(Doubt.WEAK)
    def test_options_for_names(self):
        model, shocks = PEERS.baseline().model, SHOCKS.baseline()
        assert_same(model.fit(np.int64(2), positive=None), PEERS.baseline())
        for call in (
            lambda: shocks.model.fit_by([]),
            lambda: shocks.shock_means(None),
            lambda: spp.RelationshipShocks.from_formula("y + v ~ 1", SHOCKS.data(), ["id"], "g"),
            lambda: spp.regress_by_horizon("y ~ x", REGRESS.data(), [], "t", 2002, 1),
        ):
            with refused("column|by="):
                call()


class TestNetworks:
    @each(WITH_NETWORKS)
    def test_ids_meet_by_label_in_any_spelling(self, model):
        links = edges().sample(frac=1, random_state=0)
        for spell in (str, "{:05d}".format, float, " {}".format):
            net = network(
                links.assign(source=links.source.map(spell), target=links.target.map(spell))
            )
            assert_same(model.fit(net=net), model.baseline())

    @each(WITH_NETWORKS)
    def test_ids_that_cannot_be_matched(self, model):
        links = edges().astype({"source": str, "target": str})
        with refused("ids like 'u0'.*the data have 0"):
            model.fit(
                net=network(links.assign(source="u" + links.source, target="u" + links.target))
            )
        with refused("'07' and '7'|'7' and '07'"):
            model.fit(net=network(links.assign(source=links.source.mask(links.index == 0, "07"))))

    @may_warn(Doubt.MANY_INSTRUMENTS)
    @each(WITH_NETWORKS)
    def test_units_on_one_side_only(self, model):
        with pytest.warns(spp.SpillpanelWarning, match="not in the data"):
            assert "not in the data" in text(model.fit(model.data().query("id < 45")))
        with pytest.warns(spp.SpillpanelWarning, match="not in the network"):
            result = model.fit(net=network(edges().query("source < 40 and target < 40")))
        assert "not in the network" in text(result)

    @each(WITH_NETWORKS)
    def test_a_bare_array(self, model):
        with refused("not a Network"):
            model.fit(net=np.ones((UNITS, UNITS)))

    @each([model for model in WITH_NETWORKS if model.name != "system"])
    def test_self_links_are_dropped_and_counted(self, model):
        loops = pd.DataFrame({"source": [1, 2], "target": [1, 2], "weight": 5.0})
        result = model.fit(net=network(pd.concat([edges(), loops])))
        assert_same(result, model.baseline())
        assert "self-links dropped" in text(result)

    @each(WITH_NETWORKS)
    def test_repeated_links_add_up(self, model):
        links = edges()
        halves = links.head(5).assign(weight=links.weight / 2)
        result = model.fit(net=network(pd.concat([halves, halves, links[5:]])))
        assert_same(result, model.baseline())
        assert "repeated" in text(result)

    @each(WITH_NETWORKS)
    def test_an_island_and_an_isolated_pair(self, model):
        pair = pd.DataFrame({"source": [1, 2], "target": [2, 1], "weight": 1.0})
        links = pd.concat([edges().query("source > 2 and target > 2"), pair])
        result = model.fit(net=network(links, ids=range(UNITS)))
        assert np.isfinite(result.bse).all()
        assert "isolates" in text(result).lower()

    @each(PANELS)
    def test_a_changing_network_that_lacks_a_period(self, model):
        def changing(years):
            return network(pd.concat([edges().assign(t=year) for year in years]), time="t")

        years = set(range(2000, 2000 + PERIODS))
        assert_same(model.fit(net=changing(years)), model.baseline())
        with refused("no links for 1 period of the data: '2005'"):
            model.fit(net=changing(years - {2005}))


METHODS = pytest.mark.parametrize("method", ["ols", "ridge", "lasso"])


class TestSeries:
    def test_constant_and_duplicated_series(self):
        with refused("'c' never changes"):
            spp.Connectedness(series().assign(c=0.1))
        with refused("'d' duplicates 'a'"):
            spp.Connectedness(series().assign(d=3 - 2 * series().a))

    @may_warn(Doubt.WINDOWS)
    def test_a_short_window_names_the_least_length(self):
        with refused("needs at least 13"):
            spp.Connectedness(series(), lags=2).rolling(window=12)
        assert len(spp.Connectedness(series(14), lags=2).rolling(window=13).total) == 2

    def test_an_empty_var_warns(self):
        with pytest.warns(spp.SpillpanelWarning, match="VAR is empty"):
            spp.Connectedness(series()).fit("lasso", penalty=10)

    @METHODS
    def test_margins_are_sums(self, method):
        result = spp.Connectedness(series()).fit(method)
        own = np.diag(result.table)
        np.testing.assert_allclose(result.to_others, result.table.sum() - own)
        np.testing.assert_allclose(result.from_others, result.table.sum(axis=1) - own)

    def test_any_row_order_and_spelling_of_periods(self):
        expected = spp.Connectedness(series()).fit().table
        for spell in SPELLINGS.values():
            shuffled = (
                series().set_axis(pd.Index(spell(120), name="t")).sample(frac=1, random_state=0)
            )
            for model in (
                spp.Connectedness(shuffled),
                spp.Connectedness(shuffled.reset_index(), time="t"),
            ):
                np.testing.assert_allclose(model.fit().table, expected)

    def test_fractional_years_are_sorted(self):
        dated = series().assign(t=2000 + np.arange(120) / 4).sample(frac=1, random_state=0)
        found = spp.Connectedness(dated, time="t").fit().table
        np.testing.assert_allclose(found, spp.Connectedness(series()).fit().table)

    def test_periods_that_cannot_be_put_in_order(self):
        with refused("day or the month"):
            spp.Connectedness(series().set_axis(series().index.strftime("02/%m/%Y")))
        with refused("spells a period in two ways"):
            spp.Connectedness(series(9).set_axis(["2001Q1", *(f"200{y}q1" for y in range(1, 9))]))

    def test_a_missing_month_warns_and_a_holiday_does_not(self, recwarn):
        daily = series().set_axis(pd.bdate_range("2001", periods=120))
        spp.Connectedness(daily.drop(daily.index[5])).fit()
        assert not recwarn
        with pytest.warns(spp.SpillpanelWarning, match="1 gap in time, first after 2001-05"):
            result = spp.Connectedness(series().drop(series().index[5])).fit()
        assert "1 gap in time" in str(result.summary())

    def test_billions_beside_thousandths(self):
        found = spp.Connectedness(series() * [1e9, 1e-3, 1, 1e4]).fit().table
        np.testing.assert_allclose(found, spp.Connectedness(series()).fit().table)

    @pytest.mark.parametrize("value", [np.nan, np.inf, "1,5"])
    def test_a_bad_value_names_its_series(self, value):
        data = series().astype(object)
        data.iloc[5, 2] = value
        with refused("'c'"):
            spp.Connectedness(data)
