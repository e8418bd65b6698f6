"""Checkpoints resume after an upgrade, and only for the job that wrote them."""

import functools
import hashlib
import json
import pickle
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
import stored_samples as samples
from numpy.testing import assert_allclose

import spillpanel as spp
from spillpanel import credit, simulate
from spillpanel.data import storage
from spillpanel.parallel import dispatch
from spillpanel.parallel.agreement import same_numbers
from spillpanel.parallel.fingerprint import fingerprint
from spillpanel.parallel.runner import run_tasks

STORED = samples.read("0.1.0")["checkpoints"]
# Both sub-periods are redone, and so is a replication of each of the power analysis's designs.
PARTLY_CHECKED = {"grid", "rolling"}
GRID = {"instruments": ["levels", "backward"], "cluster_by": [None, "area"]}


@dataclass
class Record:
    estimate: float
    note: str


def scaled(shared, task, rng):
    return shared[task] * rng.normal()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run"


@pytest.fixture
def ran(monkeypatch):
    """The positions of the tasks that were run."""
    positions = []
    run_batch = dispatch.run_batch

    def counting(work, batch):
        positions.extend(at for at, _ in batch)
        return run_batch(work, batch)

    monkeypatch.setattr(dispatch, "run_batch", counting)
    return positions


def with_doubts(job, path):
    """The job's result, and its warnings about the checkpoint. Tiny samples raise others too."""
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always", spp.SpillpanelWarning)
        found = job(path)
    return found, [str(item.message) for item in heard if "checkpoint" in str(item.message)]


def assert_stored_figures(found, name):
    figures = samples.figures(found)
    for key, values in STORED[name]["figures"].items():
        size = np.abs(np.array(values)[np.isfinite(values)]).max(initial=0)
        assert_allclose(figures[key], values, rtol=1e-9, atol=1e-9 * size, err_msg=key)


def finished(content):
    return pickle.loads(content.split(b"\n", 2)[2])


def with_body(content, body):
    mark, header, _ = content.split(b"\n", 2)
    header = json.loads(header) | {"sha256": hashlib.sha256(body).hexdigest()}
    return b"\n".join([mark, json.dumps(header).encode(), body])


def cut_short(content, count):
    return with_body(content, pickle.dumps(finished(content)[:count]))


def upgrade(monkeypatch):
    monkeypatch.setattr(spp, "__version__", "99.0.0")


@pytest.mark.parametrize("name", STORED)
def test_a_finished_checkpoint_resumes_after_redoing_three_tasks(name, path, ran):
    content = STORED[name]["file"]
    path.write_bytes(content)
    found, doubts = with_doubts(samples.JOBS[name], path)
    count = len(finished(content))
    assert ran == sorted({0, count // 2, count - 1})
    assert_stored_figures(found, name)
    assert [doubt[:9] for doubt in doubts] == (["Only 3 of"] if name in PARTLY_CHECKED else [])
    assert path.read_bytes() == content


@pytest.mark.parametrize("name", STORED)
def test_a_half_finished_checkpoint_finishes(name, path, ran):
    count = len(finished(STORED[name]["file"]))
    half = count // 2
    path.write_bytes(cut_short(STORED[name]["file"], half))
    assert_stored_figures(with_doubts(samples.JOBS[name], path)[0], name)
    assert ran == [*sorted({0, half // 2, half - 1}), *range(half, count)]
    ran.clear()
    assert_stored_figures(with_doubts(samples.JOBS[name], path)[0], name)
    assert not ran


def other_case():
    data = samples.case().data
    return samples.case().with_columns(y=data["y"] + 1e-4 * np.cos(np.arange(len(data))))


def other_series():
    series = samples.series()
    series.iloc[45, 0] += 1e-3
    return spp.Connectedness(series)


def other_design():
    network = simulate.random_network("erdos-renyi", 80, degree=3, seed=1)
    return simulate.network_design(network, periods=4, spillover=0.2, own_lag=0.0)


@pytest.mark.parametrize(
    ("name", "job"),
    [
        ("placebo", lambda **o: other_case().fit().placebo("net", 9, 0, **o)),
        ("placebo", lambda **o: samples.case().fit(instruments="levels").placebo("net", 9, 0, **o)),
        ("placebo", lambda **o: samples.case().fit().placebo("net", 9, 1, **o)),
        ("placebo", lambda **o: samples.case().fit().placebo("net", 10, 0, **o)),
        ("study", lambda **o: simulate.monte_carlo(other_design(), replications=6, seed=0, **o)),
        ("grid", lambda **o: credit.robustness_grid(other_case().model(), GRID, **o)),
        ("rolling", lambda **o: other_series().rolling(60, 6, **o)),
        ("rolling", lambda **o: spp.Connectedness(samples.series()).rolling(59, 6, **o)),
        ("subperiods", lambda **o: other_series().subperiods({"a": (0, 49), "b": (40, 89)}, **o)),
    ],
)
def test_a_stored_checkpoint_of_another_job_is_refused_and_kept(name, job, path):
    path.write_bytes(STORED[name]["file"])
    with pytest.raises(spp.SpillpanelError, match="different job"):
        with_doubts(lambda path: job(checkpoint=path), path)
    assert path.read_bytes() == STORED[name]["file"]


@pytest.mark.parametrize("name", samples.JOBS)
def test_a_new_version_number_resumes_without_doubt(name, path, ran, monkeypatch):
    with_doubts(samples.JOBS[name], path)
    ran.clear()
    upgrade(monkeypatch)
    found, doubts = with_doubts(samples.JOBS[name], path)
    assert len(ran) <= 3
    assert not doubts
    assert_stored_figures(found, name)


def test_a_release_that_computes_other_numbers_does_not_mix_them_in(path, monkeypatch):
    job = functools.partial(run_tasks, scaled, range(5), seed=0, checkpoint=path, identity="same")
    job([1.0] * 5)
    upgrade(monkeypatch)
    for shared in ([1 + 1e-7] * 5, [1.0] * 4):  # with the second, the last task fails
        with pytest.raises(spp.SpillpanelError, match="come out differently"):
            job(shared)
    job([1 + 1e-9] * 5)


@pytest.mark.parametrize("noun", ["window", "sub-period", "cell", "replication"])
def test_the_doubt_about_unchecked_tasks_stays_with_the_file(noun, path, monkeypatch):
    job = functools.partial(run_tasks, scaled, range(6), checkpoint=path, noun=noun)
    seed = job([1, 1, 1, 1, 1, 1]).seed
    path.write_bytes(cut_short(path.read_bytes(), 5))
    upgrade(monkeypatch)
    for _ in range(2):
        with pytest.warns(spp.SpillpanelWarning, match=f"Only 3 of the 5 {noun}s"):
            assert job([1, 2, 1, 1, 1, 1]).seed == seed


def test_an_older_checkpoint_without_finished_tasks_starts_afresh(path, ran):
    path.write_bytes(cut_short(STORED["rolling"]["file"], 0))
    assert_stored_figures(with_doubts(samples.JOBS["rolling"], path)[0], "rolling")
    assert ran == list(range(6))


def test_a_checkpoint_whose_classes_are_gone_is_refused(path):
    path.write_bytes(with_body(STORED["rolling"]["file"], b"cspillpanel\nGone\n."))
    with pytest.raises(spp.SpillpanelError, match="cannot be opened"):
        samples.JOBS["rolling"](path)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda x: x * 1e-20,
        lambda x: np.array([x, 0.0, np.nan, np.inf]),
        lambda x: (None, [x], str(x)),
        lambda x: {"a": pd.DataFrame({"x": [x], "text": str(x)})},
        lambda x: Record(x, str(x)),
    ],
)
def test_values_are_compared_by_their_numbers(wrap):
    assert same_numbers(wrap(1.0), wrap(1 + 1e-9))
    assert not same_numbers(wrap(1.0), wrap(1 + 1e-7))
    assert not same_numbers(wrap(1.0), wrap(np.nan))
    assert not same_numbers(wrap(1.0), None)


def test_other_shapes_and_values_without_numbers_do_not_agree():
    assert not same_numbers(np.ones(1), np.ones(2))
    assert not same_numbers([None, "failed"], [None, "failed"])


def test_the_digest_outlives_moves_and_new_formats(monkeypatch):
    inputs = (spp.regress, samples.case().model(), samples.design())
    before = fingerprint(inputs)
    monkeypatch.setattr(storage, "FORMAT_VERSION", 99)
    for moved in (spp.regress, spp.Network, spp.Panel, spp.NetworkPanel):
        monkeypatch.setattr(moved, "__module__", "spillpanel.elsewhere")
    assert fingerprint(inputs) == before


def test_the_digest_ignores_how_pandas_holds_text_and_dates():
    def frame(text, unit):
        ids = pd.Series(["a", "b", None], dtype=text)
        days = pd.date_range("2020", periods=3).as_unit(unit)
        columns = {"id": ids, "kind": ids.astype("category"), "day": days}
        built = pd.DataFrame(columns).set_axis(pd.Index(list("xyz"), dtype=text))
        return built.set_axis(built.columns.astype(text), axis=1)

    assert fingerprint(frame(object, "ns")) == fingerprint(frame("string", "s"))
    assert fingerprint(pd.Series(["1"])) != fingerprint(pd.Series([1], dtype=object))


def test_the_digest_follows_data_formula_network_and_options():
    case = samples.case()
    networks = {"net": spp.Network.from_edges(case.edges[1:], weight="weight")}
    models = [
        case.model(),
        other_case().model(),
        case.model("y ~ lag(y) + netlag(y, net)"),
        case.model("y ~ lag(y) + netlag(y, net)", time_effects=False),
        spp.NetworkPanel.from_formula(case.model().formula, case.data, "id", "t", networks),
    ]
    assert len(set(map(fingerprint, models))) == len(models)
