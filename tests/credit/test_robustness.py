import pickle

import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import spillpanel as spp
from spillpanel.credit.robustness import robustness_grid

WEAK = pytest.mark.filterwarnings("ignore:(\\w+. )?The instruments are weak")
CELLS_WARN = pytest.mark.filterwarnings("ignore:There were warnings among the 6 cells")
CHOICES = {"instruments": ["levels", "projection-b", "gmm"], "cov_type": ["cluster", "jackknife"]}


@WEAK
@CELLS_WARN
def test_cells_equal_single_fits_and_a_failure_spares_the_rest(case):
    model = case.model()
    with pytest.warns(spp.SpillpanelWarning, match="1 of 6 cells failed"):
        grid = robustness_grid(model, CHOICES)
    assert list(grid.failures) == [("gmm", "jackknife")]
    frame = grid.to_frame(alpha=0.1).set_index(["instruments", "cov_type"]).sort_index()
    for cell in grid.results:
        expected = model.fit(*cell).tidy(0.1)
        columns = ["estimate", "std_error", "pvalue", "conf_low", "conf_high"]
        assert_allclose(frame.loc[cell, columns], expected[columns])
    assert frame["error"].count() == 1
    assert len(grid.results) == 5
    assert len(pickle.dumps(grid)) < 30_000


@CELLS_WARN
@pytest.mark.filterwarnings("ignore:1 of 6 cells failed")
def test_table_and_plot(case):
    grid = robustness_grid(case.model(), CHOICES)
    table = grid.table("x", labels={"x": "Size_1", "cov_type": "Errors"}, below=None)
    assert table.to_frame().columns.tolist() == ["Errors", "Size_1", "Observations", "Note"]
    assert table.to_frame()["Note"].iloc[-1] == "failed"
    assert r"Size\_1" in table.to_latex()
    assert "Failed for gmm, jackknife" in str(grid)
    points = grid.plot("x").collections[1].get_offsets()[:, 1]
    assert_allclose(points, sorted(result.params["x"] for result in grid.results.values()))


def test_any_function_and_any_result_on_any_number_of_workers(case):
    def fit(rows, formula):
        return smf.ols(formula, rows(case.data)).fit()

    rows = {"all": lambda data: data, "late": lambda data: data[data.t > 2003]}
    choices = {"rows": rows, "formula": ["y ~ x", "y ~ x + z1"]}
    frames = [robustness_grid(fit, choices, n_jobs=jobs).to_frame() for jobs in (1, 2)]
    pd.testing.assert_frame_equal(*frames)
    assert frames[0].groupby("rows")["nobs"].first().to_dict() == {"all": 1050, "late": 450}


@WEAK
def test_a_system_and_the_callers_result_keeps_its_data(flights_system):
    result = flights_system.fit()
    grid = robustness_grid(lambda copy: result, {"copy": [1, 2]})
    assert grid.results[2].direction_test().verdict == result.direction_test().verdict
    assert len(result["airports"].resid) == 913


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({}, "as a dict"),
        ({"steps": []}, "0 values"),
        ({"steps": [1, 1]}, "distinct"),
        ({"term": [1]}, "Rename"),
        ({"instrument": ["levels"]}, "No cell.*unexpected keyword"),
    ],
)
def test_bad_grids(case, grid, message):
    with pytest.raises(spp.SpillpanelError, match=message):
        robustness_grid(case.model(), grid)


@WEAK
@pytest.mark.filterwarnings("ignore:There were warnings among the 12 cells")
@pytest.mark.filterwarnings("ignore:The within estimate is biased")
@pytest.mark.parametrize("n_jobs", [1, 2])
def test_weights_and_subsets_replace_the_models_own(case, n_jobs):
    case = case.with_columns(size=1 + case.data.id % 3)
    first = 2002
    subsets = {"all": None, "late": "t >= @first", "none": "t > 3000"}
    choices = {"weights": [None, "size"], "subset": subsets, "method": ["iv", "within"]}
    model = case.model(weights=1.0 + case.data.id, subset="id > 50")
    with pytest.warns(spp.SpillpanelWarning, match="4 of 12 cells failed.*selects none"):
        grid = robustness_grid(model, choices, n_jobs=n_jobs)
    assert len(grid.results) == 8
    for (weights, label, method), found in grid.results.items():
        subset = case.data.t >= first if label == "late" else None
        expected = case.model(weights=weights, subset=subset).fit(method=method)
        pd.testing.assert_frame_equal(found.tidy(), expected.tidy())


@WEAK
@pytest.mark.filterwarnings("ignore:There were warnings among the 2 cells")
def test_a_subset_for_one_group_of_a_system(flights_system):
    subsets = {"all": None, "late planes": {"planes": "month > 4"}}
    found = robustness_grid(flights_system, {"subset": subsets}).results
    assert found["late planes"]["planes"].nobs < found["all"]["planes"].nobs
    assert_allclose(found["late planes"]["airports"].params, found["all"]["airports"].params)
