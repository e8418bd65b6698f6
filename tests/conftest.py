import json
import os
from pathlib import Path

import pandas as pd
import pytest
from cases import FORMULA, simulate
from hypothesis import settings

import spillpanel as spp

VARIABLE = "SPILLPANEL_CHECK_DATA"
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


class CheckData:
    """Data and reference values that may not ship with the package."""

    def __init__(self, folder):
        self.folder = Path(folder)

    def table(self, name):
        return pd.read_csv(self.folder / "data" / f"{name}.csv.gz")

    def reference(self, name):
        return json.loads((self.folder / "reference" / f"{name}.json").read_text())


@pytest.fixture(scope="session")
def check_data():
    if not os.environ.get(VARIABLE):
        pytest.skip(f"set {VARIABLE} to the folder with data/ and reference/")
    return CheckData(os.environ[VARIABLE])


def pytest_sessionfinish(session):
    skipped = session.config.pluginmanager.get_plugin("terminalreporter").stats.get("skipped")
    if skipped and os.environ.get("SPILLPANEL_NO_SKIPS"):
        session.exitstatus = pytest.ExitCode.TESTS_FAILED


@pytest.fixture(scope="session")
def counties():
    return spp.datasets.load("counties")


@pytest.fixture(scope="session")
def flights_system():
    flights = spp.datasets.load("flights")
    panels = {
        name + "s": spp.Panel(rows, "unit", "month") for name, rows in flights.data.groupby("group")
    }
    formula = "arr_delay ~ lag(arr_delay) + netlag({}.arr_delay, {}) + hour + cluster_time(cluster)"
    formulas = {
        "planes": formula.format("airports", "serves"),
        "airports": formula.format("planes", "hosts"),
    }
    return spp.SpilloverSystem.from_formulas(formulas, panels, flights.networks)


@pytest.fixture(scope="session")
def trade_model(check_data):
    edges = check_data.table("trade_edges")
    networks = {
        "imports": spp.Network.from_edges(edges, weight="weight", time="period"),
        "border": spp.Network.from_edges(edges[edges.cntg == 1], weight=False, time="period"),
    }
    formula = check_data.reference("network-panel")["trade"]["formula"]
    return spp.NetworkPanel.from_formula(
        formula, check_data.table("trade_panel"), "country", "year", networks
    )


@pytest.fixture
def case():
    return simulate(seed=1)


@pytest.fixture
def result(case):
    with pytest.warns(spp.SpillpanelWarning, match="The instruments are weak"):
        return case.fit(FORMULA)
