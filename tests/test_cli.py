"""The command gives what the library gives, and fails in one line."""

import re
import subprocess
import sys

import pytest
from doubts import Doubt, may_warn

import spillpanel as spp
from spillpanel.cli import main

FORMULA = "income ~ lag(income) + netlag(income, border)"
PANEL = ["--unit", "county", "--time", "year"]
FIT = ["fit", "panel.csv", "--formula", FORMULA, *PANEL, "--network", "border=edges.csv"]


@pytest.fixture(scope="module")
def inputs():
    counties = spp.datasets.load("counties")
    data = counties.data.query("county < 14000")[["county", "year", "income"]]
    edges = counties.networks["border"].to_edges()[["source", "target"]]
    return data, edges.query("source < 14000 and target < 14000")


@pytest.fixture(autouse=True)
def folder(inputs, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    inputs[0].to_csv("panel.csv", index=False)
    inputs[1].to_csv("edges.csv", index=False)
    return tmp_path


def library(inputs, model=spp.NetworkPanel, **options):
    networks = {"border": spp.Network.from_edges(inputs[1])}
    return model.from_formula(FORMULA, inputs[0], "county", "year", networks, **options)


@may_warn(Doubt.WEAK, Doubt.SHARED_SHOCKS, Doubt.OVER_TIME)
def test_summary_and_table_are_the_librarys(inputs, folder, capsys):
    result = library(inputs).fit()
    assert main([*FIT, "--output", "table.tex"]) == 0
    assert capsys.readouterr().out == f"{result.summary()}\n"
    assert (folder / "table.tex").read_text() == spp.regression_table(result).to_latex() + "\n"


@pytest.mark.filterwarnings("default::spillpanel.SpillpanelWarning")
def test_messy_files_give_the_same_fit(inputs, folder, capsys):
    main(FIT)
    clean = capsys.readouterr().out
    padded = inputs[0].assign(county=inputs[0]["county"].map("{:05}".format))
    text = padded.to_csv(index=False, sep=";", decimal=",", na_rep=".")
    (folder / "panel.csv").write_text(f"Income\n\n{text}\nSource: BEA\n", encoding="utf-16")
    inputs[1].set_axis(["a", "b"], axis=1).to_stata("e.dta", write_index=False)
    assert main([*FIT[:-1], "border=e.dta,source=a,target=b"]) == 0
    output = capsys.readouterr()
    # Unmatched ids are named as the file spells them.
    assert re.sub(r"'0(\d{4})'", r"\1", output.out).split() == clean.split()
    assert output.err.startswith("spillpanel: warning: 'panel.csv' ends in 1 row of notes")


@may_warn(Doubt.SHARED_SHOCKS, Doubt.OVER_TIME)
def test_options_reach_the_model(inputs, capsys):
    flags = ["--instruments", "gmm", "--steps", "1", "--option", "collapse=true"]
    assert main([*FIT, *flags, "--option", "max-depth=3", "--option", "time_effects=False"]) == 0
    result = library(inputs, time_effects=False).fit("gmm", steps=1, collapse=True, max_depth=3)
    assert capsys.readouterr().out == f"{result.summary()}\n"


@pytest.fixture
def simulated(case):
    """The start of a command, and the same inputs for the library."""
    data = case.data.assign(**{"2020": 1 + case.data.id % 3, "a,b": case.data.id // 2})
    data.to_csv("s.csv", index=False)
    case.edges.to_csv("w.csv", index=False)
    networks = {"net": spp.Network.read("w.csv")}
    start = ["fit", "s.csv", "--unit=id", "--time=t", "--network=net=w.csv", "--formula"]
    return start, (spp.read_table("s.csv"), "id", "t", networks)


@may_warn(Doubt.WEAK, Doubt.OVERFIT, Doubt.FEW_DEGREES, Doubt.WITHIN_BIAS)
@pytest.mark.filterwarnings("ignore:One way of clustering has only")
@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--method within", {"method": "within"}),
        ("--min-depth 2", {"min_depth": 2}),
        ("--cluster-by id,t", {"cluster_by": ["id", "t"]}),
        ("--cluster-by a,b", {"cluster_by": "a,b"}),
        ("--cov-type driscoll-kraay --cov-lags 0", {"cov_type": "driscoll-kraay", "cov_lags": 0}),
        ("--cov-network net --radius 1", {"cov_network": "net", "radius": 1}),
    ],
)
def test_flags_of_the_panel(simulated, capsys, flags, options):
    start, arguments = simulated
    formula = "y ~ lag(y) + netlag(y, net) + x + cluster_time(g)"
    assert main([*start, formula, "--weights=2020", "--subset=id >= 10", *flags.split()]) == 0
    model = spp.NetworkPanel.from_formula(formula, *arguments, weights="2020", subset="id >= 10")
    assert capsys.readouterr().out == f"{model.fit(**options).summary()}\n"


@pytest.mark.filterwarnings("always:Only the last")
def test_a_repeated_cluster_flag_keeps_the_last_and_says_so(simulated, capsys):
    start, arguments = simulated
    assert main([*start, "y ~ x", "--cluster-by=t", "--cluster-by=id"]) == 0
    printed = capsys.readouterr()
    result = spp.NetworkPanel.from_formula("y ~ x", *arguments).fit(cluster_by="id")
    assert printed.out == f"{result.summary()}\n"
    assert "write --cluster-by t,id" in printed.err


def test_regress_with_and_without_a_panel(simulated, capsys):
    start, arguments = simulated
    formula = "y ~ [x ~ z1] + netmean(lag(z2, 0:1), net) + absorb(id) + absorb(g, t)"
    assert main([*start, formula, "--model=regress", "--cluster-by=id", "--weights=2020"]) == 0
    result = spp.regress(formula, *arguments, cluster_by="id", weights="2020")
    assert capsys.readouterr().out == f"{result.summary()}\n"
    assert main(["fit", "s.csv", "--model=regress", "--formula=y ~ x"]) == 0
    assert capsys.readouterr().out == f"{spp.regress('y ~ x', arguments[0]).summary()}\n"


@pytest.mark.parametrize(("text", "horizons"), [("1", [0, 1]), ("0,2", [0, 2]), ("-2:0", [-2, 0])])
def test_local_projections(simulated, folder, capsys, text, horizons):
    start, arguments = simulated
    flags = ["--model=local-projections", "--cluster-by=id", "--cumulative", "--output=path.tex"]
    assert main([*start, "y ~ x + absorb(g, t)", *flags, f"--horizons={text}"]) == 0
    found = spp.local_projections(
        "y ~ x + absorb(g, t)", *arguments, horizons, cumulative=True, cluster_by="id"
    )
    assert capsys.readouterr().out == f"{found.summary()}\n"
    assert (folder / "path.tex").read_text() == found.table().to_latex() + "\n"


@may_warn(Doubt.NOISY_WEIGHT)
def test_other_models(capsys):
    columbus = spp.datasets.load("columbus")
    columbus.data.to_csv("c.csv", index=False)
    columbus.networks["border"].to_edges().to_csv("w.csv", index=False)
    formula = ["--formula", "CRIME ~ INC + HOVAL + netmean(CRIME, W)", "--network", "W=w.csv"]
    assert main(["fit", "c.csv", *formula, "--unit=id", "--model=peer-effects", "--steps=1"]) == 0
    assert "43.528" in capsys.readouterr().out
    sample = spp.simulate.spatial_factor_design(40, 20).draw(seed=0)
    sample.data.to_csv("s.csv", index=False)
    sample.networks["W"].to_edges().to_csv("w.csv", index=False)
    formula[1] = "y ~ lag(y) + netmean(y, W) + x1 + x2"
    panel = ["--unit=unit", "--time=period", "--model=spatial-factor"]
    assert main(["fit", "s.csv", *formula, *panel]) == 0
    model = spp.SpatialFactorPanel.from_formula(
        formula[1], sample.data, "unit", "period", sample.networks
    )
    assert f"{model.fit().params['lag(y)']:.4f}" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (["--formula", "income ~ lag(incme)"], "incme"),
        (["--formula", "income ~ I(lag(income) * len(arguments))"], "len|arguments"),
        (["--formula", "income ~ I(lag(income) * sys.maxsize)"], "sys"),
        (["--network", "other=absent.csv"], "Cannot open"),
        (["--network", "edges.csv"], "NAME=FILE"),
        (["--network", "border=edges.csv"], "Two networks"),
        (["--network", "other=edges.csv,wieght=x"], "Did you mean 'weight'"),
        (["--option", "context=x"], "Unknown network-panel option"),
        (["--model", "peer-effects"], "option 'time'"),
        (["--output", "panel.csv"], "replace an input"),
        (["--horizons", "3"], "option 'horizons'"),
        (["--model", "regress", "--method", "within"], "Unknown regress option 'method'"),
        (["--model", "local-projections", "--horizons", "0-3"], "whole numbers"),
        (["--subset", "year > 3000"], "selects none"),
        (["--subset", "year > @arguments"], "Unknown column"),
    ],
)
def test_a_failure_is_one_line_and_keeps_the_old_table(folder, capsys, extra, message):
    (folder / "table.tex").write_text("old")
    assert main([*FIT, "--output", "table.tex", *extra]) == 1
    output = capsys.readouterr()
    (line,) = output.err.splitlines()
    assert line.startswith("spillpanel: error: ")
    assert any(part in line for part in message.split("|"))
    assert not output.out
    assert (folder / "table.tex").read_text() == "old"


@pytest.mark.parametrize(
    ("arguments", "status", "text"),
    [
        (["fit", "--help"], 0, "A formula is code"),
        ([], 2, "required"),
        (FIT[:2], 2, "--formula"),
        (FIT[:4], 2, "needs --unit"),
    ],
)
def test_usage(capsys, arguments, status, text):
    with pytest.raises(SystemExit) as stop:
        main(arguments)
    assert stop.value.code == status
    assert text in "".join(capsys.readouterr())


def test_it_runs_as_a_module():
    command = [sys.executable, "-m", "spillpanel", "--version"]
    assert subprocess.check_output(command, text=True).strip() == f"spillpanel {spp.__version__}"
