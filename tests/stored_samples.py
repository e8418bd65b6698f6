"""One object of every public class, and one job of every kind that keeps a checkpoint.

Only public names are used, so that any release can run this file. Doing so, under the oldest
supported pandas, stores that release's pickles and checkpoints with what it printed and computed.
"""

import functools
import gzip
import inspect
import pickle
import sys
import tempfile
from pathlib import Path

import cases
import numpy as np
import pandas as pd

import spillpanel as spp
from spillpanel import credit, simulate

FOLDER = Path(__file__).parent / "stored"
IV = "y ~ lag(y) + netlag(y, net) + [x ~ z1 + z2] + cluster_time(g)"
PEERS = "CRIME ~ INC + HOVAL + netmean(CRIME, border)"


@functools.cache
def case(ragged=False):
    flaws = {"holes": 0.1, "movers": 0.05, "exits": True} if ragged else {}
    found = cases.simulate(units=90, periods=7, clusters=3, seed=1, **flaws)
    return found.with_columns(area=found.data.id // 3)


@functools.cache
def system():
    return simulate.two_group_design(units=100, periods=4).draw(seed=1).model


@functools.cache
def factor_model(holes=False, **options):
    drawn = simulate.spatial_factor_design(30, 25).draw(seed=0)
    data = drawn.data.sample(frac=0.97, random_state=0) if holes else drawn.data
    return spp.SpatialFactorPanel.from_formula(
        drawn.model.formula, data, "unit", "period", drawn.networks, **options
    )


@functools.cache
def peer_model(formula=PEERS):
    columbus = spp.datasets.load("columbus")
    data = columbus.data.assign(block=np.arange(49) // 4)
    return spp.PeerEffects.from_formula(formula, data, "id", columbus.networks)


@functools.cache
def register():
    return simulate.relationship_design(banks=12, periods=2, firms=120).draw(seed=0).data


def shocks_model():
    return spp.RelationshipShocks.from_formula("dp + dq ~ 1", register(), time="period")


def series(count=4, rows=90):
    noise = np.random.default_rng(0).normal(size=(rows, count + 1))
    return pd.DataFrame(noise[:, 1:] + noise[:, :1]).add_prefix("s")


@functools.cache
def economy():
    return simulate.economy(firms=300, industries=6, banks=5, seed=0)


def design():
    network = simulate.random_network("erdos-renyi", 80, degree=3, seed=0)
    return simulate.network_design(network, periods=4, spillover=0.2, own_lag=0.0)


def regress(formula, **options):
    return spp.regress(formula, case(True).data, **options)


def prepared():
    loans = pd.DataFrame({"f": 1, "b": "A", "t": [1, 2], "rate": [3, 4], "loan": [90, 110]})
    return spp.RelationshipShocks.prepare(loans, "rate", "loan", "f", "b", "t", min_banks=1)


def caught():
    try:
        spp.datasets.load(3)
    except spp.SpillpanelError as error:
        return type(error)(str(error).partition(" Available")[0])


FITS = {
    "panel": lambda: case().fit(),
    "panel, no checks": lambda: case().fit(diagnostics=False, cov_type="cluster"),
    "panel, ragged": lambda: case(True).fit(instruments="projection-c", leave_one_out=True),
    "panel, by area": lambda: case(True).fit(instruments="backward", cluster_by="area"),
    "panel, gmm": lambda: case(True).fit(instruments="gmm", max_depth=2),
    "panel, gmm by area": lambda: case().fit(instruments="gmm", collapse=True, cluster_by="area"),
    "panel, outside": lambda: case().fit(IV, instruments="levels", steps=1),
    "panel, unit effects": lambda: case().model("y ~ lag(y) + x", time_effects=False).fit(),
    "system": lambda: system().fit(),
    "factors": lambda: factor_model().fit(),
    "factors, paper": lambda: factor_model(time_effects=True).fit(weight="paper", standardize=True),
    "factors, holes": lambda: factor_model(True, time_effects=True).fit(
        steps=1, error_factors=None
    ),
    "factors, mean group": lambda: factor_model().fit(mean_group=True),
    "peers": lambda: peer_model().fit(),
    "peers, one step": lambda: peer_model().fit(1, cov_type="unadjusted"),
    "peers, constrained": lambda: peer_model().fit(constrained=True, positive="INC"),
    "peers, by block": lambda: peer_model(PEERS + " + absorb(block)").fit(cluster_by="block"),
    "peers, no peers": lambda: peer_model("CRIME ~ INC + HOVAL").fit(),
    "regress": lambda: regress("y ~ x + C(g)"),
    "regress, by id": lambda: regress("y ~ x + z1 + absorb(id) + absorb(g, t)", cluster_by="id"),
    "regress, two ways": lambda: regress("y ~ 0 + x", cluster_by=["area", "t"]),
    "shocks": lambda: shocks_model().fit(),
}
OBJECTS = {
    **FITS,
    **{f"{name}, no data": lambda fit=fit: fit().remove_data() for name, fit in FITS.items()},
    "panel model": lambda: case().model(),
    "system model": system,
    "factor model": factor_model,
    "peer model": peer_model,
    "shocks model": shocks_model,
    "streamed shocks": lambda: spp.RelationshipShocks.from_periods(
        "dp + dq ~ 1", [rows for _, rows in register().groupby("period")]
    ).fit(),
    "shocks by period": lambda: shocks_model().fit_by(),
    "prepared register": prepared,
    "horizons": lambda: spp.regress_by_horizon("y ~ x", case().data, "id", "t", 2002, 2),
    "projections": lambda: spp.local_projections(
        "y ~ x", case().data, "id", "t", horizons=2, cluster_by="id"
    ),
    "many": lambda: spp.fit_many("y + x ~ z1", case().data, weights="area", subset="t > 2000"),
    "first stage": lambda: regress("y ~ [x ~ z1 + z2]").first_stage,
    "data": lambda: spp.Panel(case().data, "id", "t"),
    "network": lambda: spp.Network.from_edges(case().edges, weight="weight"),
    "group network": lambda: spp.Network.from_groups(pd.Series([1, 1, 2, 2, 2], list("abcde"))),
    "data set": lambda: spp.datasets.load("columbus"),
    "test": lambda: case().fit().wald_test("x = 1, lag(y) = 0.5"),
    "direction": lambda: system().fit().direction_test(),
    "confidence set": lambda: case().fit(instruments="levels").anderson_rubin_set("x"),
    "impacts": lambda: case().fit().impacts(),
    "response": lambda: case().fit().impulse_response([0, 1], horizon=3),
    "placebo": lambda: case().fit().placebo("net", draws=9, seed=0),
    "summary": lambda: shocks_model().fit().summary(),
    "citation": lambda: case().fit().cite(),
    "table": lambda: spp.regression_table([case().fit(), peer_model().fit()]),
    "raw": lambda: spp.Raw(r"$\beta$"),
    "error": caught,
    "warning": lambda: spp.SpillpanelWarning("A doubt."),
    "series model": lambda: spp.Connectedness(series(), lags=2),
    "connectedness": lambda: spp.Connectedness(series()).fit(),
    "connectedness, no data": lambda: spp.Connectedness(series()).fit("ridge").remove_data(),
    "connectedness, factors": lambda: spp.Connectedness(series(12), factors=1).fit(),
    "common factors": lambda: spp.Connectedness(series(12), factors=1).common_factors,
    "rolling": lambda: spp.Connectedness(series()).rolling(60, 10, keep_tables=True),
    "quantile connectedness": lambda: spp.Connectedness(series()).fit("quantile", quantile=0.25),
    "time-varying": lambda: spp.Connectedness(series()).fit("tvp", keep_tables=True),
    "bands": lambda: spp.Connectedness(series()).fit().frequency_bands([5]),
    "band": lambda: next(iter(spp.Connectedness(series()).fit().frequency_bands([5]).values())),
    "economy": economy,
    "firms": lambda: credit.Firms(economy().firms, economy().loans).classify("coverage"),
    "repair": lambda: credit.balance(case(True).data, unit="id", time="t"),
    "grid": lambda: JOBS["grid"](None),
    "design": design,
    "two-group design": lambda: simulate.two_group_design(units=100, periods=3),
    "bank design": lambda: simulate.bank_industry_design(industries=60, periods=3),
    "peer design": lambda: simulate.peer_design(layers=1),
    "factor design": lambda: simulate.spatial_factor_design(30, 25),
    "register design": lambda: simulate.relationship_design(banks=12, periods=2, firms=120),
    "fitted design": lambda: simulate.fitted_design(case().fit(instruments="levels")),
    "sample": lambda: design().draw(seed=0),
    "peer sample": lambda: simulate.peer_design(layers=1).draw(seed=0),
    "factor sample": lambda: simulate.spatial_factor_design(30, 25).draw(seed=0),
    "register sample": lambda: OBJECTS["register design"]().draw(seed=0),
    "fitted sample": lambda: OBJECTS["fitted design"]().draw(seed=0),
    "study": lambda: JOBS["study"](None),
    "power": lambda: JOBS["power"](None),
}
JOBS = {
    "placebo": lambda path: case().fit().placebo("net", draws=9, seed=0, checkpoint=path),
    "factor placebo": lambda path: factor_model().fit().placebo("W", 5, 0, checkpoint=path),
    "study": lambda path: simulate.monte_carlo(design(), replications=6, seed=0, checkpoint=path),
    "power": lambda path: simulate.power_analysis(
        design(), spillovers=[0.5], replications=6, seed=0, checkpoint=path
    ),
    "grid": lambda path: credit.robustness_grid(
        case().model(),
        {"instruments": ["levels", "backward"], "cluster_by": [None, "area"]},
        checkpoint=path,
    ),
    "rolling": lambda path: spp.Connectedness(series()).rolling(60, 6, checkpoint=path),
    "subperiods": lambda path: spp.Connectedness(series()).subperiods(
        {"early": (0, 49), "late": (40, 89)}, checkpoint=path
    ),
}
# What is asked of every object that has it, beyond its properties.
CALLS = [
    *("cov_params", "conf_int", "j_test", "serial_correlation_test", "attrition_test", "predict"),
    *("spectral_radius", "social_multiplier", "direction_test", "two_way_test", "slopes"),
    *("to_frame", "to_edges", "fit"),
]


def figures(found):
    """Every number that the object's public attributes and `CALLS` give, as plain lists."""
    if isinstance(found, simulate.Design):
        found = found.draw(seed=0)
    numbers = {}
    for name in dir(found):
        member = inspect.getattr_static(found, name)
        if name.startswith("_") or (callable(member) and name not in CALLS):
            continue
        try:
            value = getattr(found, name)
            numbers[name] = _numbers(value() if name in CALLS else value)
        except spp.SpillpanelError:
            continue
    if isinstance(found, spp.Results):
        numbers["wald_test"] = _numbers(found.wald_test(np.eye(len(found.params))[:2]))
    return {name: values for name, values in numbers.items() if values}


def _numbers(value):
    if isinstance(value, spp.HypothesisTest):
        return [float(value.statistic), float(value.df), float(value.pvalue)]
    if isinstance(value, spp.Results):
        return [*value.params, *value.bse]
    if isinstance(value, pd.Series | pd.DataFrame):
        return pd.DataFrame(value).select_dtypes("number").to_numpy(float).ravel()[:60].tolist()
    return [float(value)] if isinstance(value, int | float | np.number) else []


def texts(found):
    """What the object prints, and its column of a table."""
    printed = {"text": str(found)}
    if isinstance(found, spp.Results):
        printed["table"] = spp.regression_table(found, statistics="all").to_text()
    return printed


def read(release):
    return pickle.loads(gzip.decompress((FOLDER / f"{release}.pickle.gz").read_bytes()))


def store(release):
    stored = {"objects": {}, "checkpoints": {}}
    for name, build in OBJECTS.items():
        found = build()
        content = pickle.dumps(found)
        stored["objects"][name] = {"pickle": content, "figures": figures(found), **texts(found)}
    with tempfile.TemporaryDirectory() as folder:
        for name, job in JOBS.items():
            path = Path(folder) / name
            found = job(path)
            stored["checkpoints"][name] = {"file": path.read_bytes(), "figures": figures(found)}
    with (FOLDER / f"{release}.pickle.gz").open("xb") as file:
        file.write(gzip.compress(pickle.dumps(stored), mtime=0))


if __name__ == "__main__":
    store(sys.argv[1])
