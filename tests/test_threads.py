"""A large fit shares its work among threads, and gives the numbers of one thread."""

import threading

import numpy as np
import pandas as pd
import pytest
from doubts import Doubt, may_warn
from large_panel import FORMULA, networks_of, simulate
from numpy.testing import assert_allclose

import spillpanel as spp
from spillpanel import threads
from spillpanel.parallel.runner import run_tasks
from spillpanel.threads import in_threads, is_sharing, one_blas_thread, shared_cores

threadpoolctl = pytest.importorskip("threadpoolctl")
MANY = 10**7


def blas_threads():
    pools = threadpoolctl.threadpool_info()
    return {pool["num_threads"] for pool in pools if pool["user_api"] == "blas"}


@pytest.fixture(autouse=True)
def two_cores():
    with threadpoolctl.threadpool_limits(2, user_api="blas"):
        yield


def test_results_keep_their_order_and_come_from_two_threads():
    both_arrive = threading.Barrier(2, timeout=60)
    with shared_cores(MANY):
        assert in_threads(lambda number: -number, range(100)) == list(range(0, -100, -1))
        assert sorted(in_threads(lambda _: both_arrive.wait(), "ab")) == [0, 1]
        assert in_threads(lambda word: in_threads(str.upper, word), ["ab", "cd"])[1] == ["C", "D"]


def test_the_first_error_is_raised_and_linear_algebra_gets_its_threads_back():
    def refuse(number):
        if number > 40:
            raise ValueError(number)

    with pytest.raises(ValueError, match="41"), shared_cores(MANY):
        assert blas_threads() == {1}
        in_threads(refuse, range(100))
    assert blas_threads() == {2}
    assert not is_sharing()


def test_the_callers_rule_for_overflow_holds_in_the_threads():
    with shared_cores(MANY), np.errstate(over="raise"), pytest.raises(FloatingPointError):
        in_threads(np.exp, [1.0, 1000.0])


def test_overlapping_limits_end_with_the_last():
    first, second = one_blas_thread(), one_blas_thread()
    assert (first.__enter__(), second.__enter__()) == (2, 1)
    first.__exit__(None, None, None)
    assert blas_threads() == {1}
    second.__exit__(None, None, None)
    assert blas_threads() == {2}


def shares(rows=MANY):
    with shared_cores(rows):
        return is_sharing()


def test_small_fits_tasks_and_users_who_limit_their_threads_keep_to_one(monkeypatch):
    assert shares()
    assert not shares(1000)
    assert run_tasks(lambda *_: shares(), range(2), None, seed=0).values == (False, False)
    with threadpoolctl.threadpool_limits(1):
        assert not shares()
    monkeypatch.setattr(threads, "_blas", lambda: None)
    assert not shares()


def simulated_model(shape):
    frame, edges = simulate(1500, 7, 20, missing=0.15 * (shape == "holes"), seed=3)
    networks = networks_of(edges)
    if shape == "movers":
        frame.loc[(frame.unit % 40 == 0) & (frame.year > 2003), "cluster"] = 0
    if shape == "changing links":
        years = [
            edges["first"].sample(4000, random_state=y).assign(year=y) for y in range(2000, 2007)
        ]
        networks["first"] = spp.Network.from_edges(pd.concat(years), time="year")
    weights = 1 + frame.x1.abs() if shape == "weights" else None
    if shape == "shuffled":
        frame = frame.sample(frac=1, random_state=0)
    return spp.NetworkPanel.from_formula(FORMULA, frame, "unit", "year", networks, weights=weights)


FITS = [
    {},
    {"leave_one_out": True},
    {"instruments": "pooled", "min_depth": 2},
    {"instruments": "gmm", "max_depth": 2},
    {"method": "within"},
    {"cov_type": "network", "cov_network": "first"},
    {"method": "corrected"},
]


def all_numbers(shape):
    model = simulated_model(shape)
    results = [model.fit(**options) for options in FITS[: -1 if shape == "weights" else None]]
    return np.concatenate([np.r_[r.params, r.bse, r.checks.statistic] for r in results])


@may_warn(Doubt.WEAK, Doubt.SMALL_CLUSTERS, Doubt.WEIGHTS_CHANGE, Doubt.WITHIN_BIAS)
@pytest.mark.parametrize(
    "shape", ["balanced", "holes", "movers", "weights", "shuffled", "changing links"]
)
def test_a_fit_in_threads_and_in_pieces_gives_the_numbers_of_a_plain_one(shape, monkeypatch):
    plain = all_numbers(shape)
    for name, value in {
        "threads._LEAST_ROWS": 0,
        "estimation.groups._CHUNK": 400,
        "estimation.iv.jackknife._ITERATE_FROM_GROUPS": 1000,
        "networks.links._ENTRIES_PER_PASS": 3000,
        "linear.covariances.linked._PAIRS_PER_BATCH": 30_000,
        "data.row_index._CACHED_ROWS": 2000,
        "data.row_index._PIECE": 100,
    }.items():
        monkeypatch.setattr(f"spillpanel.{name}", value)
    shared = all_numbers(shape)
    assert_allclose(shared, plain, rtol=1e-7)
    assert_allclose(all_numbers(shape), shared, rtol=0)
