"""The bundled data load with their credits, and give the fits that their raw files do."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import spillpanel as spp

SHAPES = {"nc_crime": 630, "industries": 1917, "fx_rates": 4750, "columbus": 49, "counties": 37349}


@pytest.mark.parametrize("name", SHAPES)
def test_a_data_set_has_its_rows_and_its_credit(name):
    dataset = spp.datasets.load(name)
    assert len(dataset.data) == SHAPES[name]
    assert "Credit:" in dataset.description


def test_the_files_leave_the_wheel_under_ten_megabytes():
    files = (Path(spp.__file__).parent / "datasets" / "files").iterdir()
    assert sum(file.stat().st_size for file in files) < 8e6


def test_industries():
    industries = spp.datasets.load("industries")
    formula = "growth ~ lag(growth) + netlag(growth, suppliers) + netlag(growth, customers)"
    model = spp.NetworkPanel.from_formula(
        formula, industries.data, "industry", "year", industries.networks
    )
    result = model.fit(diagnostics=False)
    assert_allclose(
        [*result.params, *result.bse], [0.105, 0.025, -0.132, 0.043, 0.116, 0.125], atol=5e-4
    )


def test_deposits():
    deposits = spp.datasets.load("deposits")
    panels = {
        name: spp.Panel(rows, "unit", "year") for name, rows in deposits.data.groupby("group")
    }
    formula = "growth ~ lag(growth) + netlag({}.growth, {}) + cluster_time(state)"
    formulas = {
        "banks": formula.format("counties", "markets"),
        "counties": formula.format("banks", "lenders"),
    }
    result = spp.SpilloverSystem.from_formulas(formulas, panels, deposits.networks).fit(
        diagnostics=False
    )
    assert [result[group].nobs for group in panels] == [31_619, 9172]
    assert_allclose(result.params, [0.008, -0.020, -0.358, -0.0011], atol=5e-4)


def test_exchange_rates():
    returns = 100 * np.log(spp.datasets.load("fx_rates").data).diff().dropna()
    assert spp.Connectedness(returns).fit().total == pytest.approx(67.8, abs=0.05)
