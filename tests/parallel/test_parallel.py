import os
import pickle
import subprocess
import sys
import time
import warnings
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from cases import simulate

import spillpanel as spp
from spillpanel.parallel import checkpoint, dispatch
from spillpanel.parallel.fingerprint import fingerprint
from spillpanel.parallel.runner import run_tasks

CALLS = []


def draw(scale, task, rng):
    return scale * rng.normal()


def moody(shared, task, rng):
    time.sleep(0.001)
    if task % 2:
        warnings.warn("odd", spp.SpillpanelWarning, stacklevel=1)
        warnings.warn("odd", spp.SpillpanelWarning, stacklevel=1)
    if task % 10 == 0:
        raise spp.SpillpanelError("A round number.")
    return task


def interruptible(shared, task, rng):
    if str(task) == os.environ.get("STOP_AT"):
        raise KeyboardInterrupt
    CALLS.append(task)
    return rng.random()


def die_once(shared, task, rng):
    marker = Path(shared["folder"]) / "died"
    if task == 30 and not marker.exists():
        marker.touch()
        os._exit(1)
    time.sleep(0.002)
    return shared["large"][task] + rng.random()


class CountsLoads:
    def __init__(self, log):
        self.log, self.large = log, np.arange(300_000.0)

    def __setstate__(self, state):
        self.__dict__.update(state)
        with open(self.log, "a") as file:
            file.write("load\n")


def survives_a_death(folder, **options):
    shared = {"folder": str(folder), "large": np.arange(100_000.0)}
    run = run_tasks(die_once, range(80), shared, seed=3, **options)
    assert (folder / "died").exists()
    assert not run.failures
    assert run.values == run_tasks(die_once, range(80), shared, seed=3, n_jobs=1).values


def test_each_task_gets_numpys_own_child_seed():
    children = np.random.SeedSequence(7).spawn(300)
    expected = tuple(2 * np.random.default_rng(child).normal() for child in children)
    for n_jobs in (None, 1, 2):
        assert run_tasks(draw, range(300), 2, seed=7, n_jobs=n_jobs).values == expected


def test_an_unseeded_run_can_be_repeated():
    first, second = run_tasks(draw, range(3), 1), run_tasks(draw, range(3), 1)
    assert first.values != second.values
    assert run_tasks(draw, range(3), 1, seed=first.seed).values == first.values


def test_long_sums_do_not_depend_on_the_threads_of_linear_algebra():
    threadpoolctl = pytest.importorskip("threadpoolctl")

    def dot(values, task, rng):
        return values @ rng.normal(size=len(values))

    values = np.random.default_rng(0).normal(size=100_000)
    with threadpoolctl.threadpool_limits(2):
        here = run_tasks(dot, range(10), values, seed=0)
    assert here.values == run_tasks(dot, range(10), values, seed=0, n_jobs=2).values


@pytest.mark.parametrize(("backend", "n_jobs"), [("loky", 1), ("loky", 2), ("threading", 4)])
def test_failures_and_warnings_are_counted(backend, n_jobs, recwarn):
    show, filters = warnings.showwarning, list(warnings.filters)
    with joblib.parallel_config(backend=backend, n_jobs=n_jobs):
        run = run_tasks(moody, range(100))
    assert run.values == tuple(task if task % 10 else None for task in range(100))
    assert run.failures == dict.fromkeys(range(0, 100, 10), "A round number.")
    assert run.warnings == {"odd": 50}
    assert run.doubts()[0] == "10 of 100 tasks failed. In 10 tasks: A round number."
    assert not recwarn
    assert (warnings.showwarning, warnings.filters) == (show, filters)


def test_shared_inputs_are_loaded_once_by_each_worker(tmp_path):
    shared = CountsLoads(tmp_path / "log")
    run = run_tasks(lambda shared, task, rng: shared.large[task], range(2000), shared, n_jobs=2)
    assert run.values == tuple(range(2000))
    assert shared.log.read_text().count("load") <= 2


def test_a_dead_process_is_replaced(tmp_path):
    survives_a_death(tmp_path, n_jobs=2)


def test_a_task_that_always_kills_its_worker_ends_the_run():
    with pytest.raises(spp.SpillpanelError, match="Workers died 3 times"):
        run_tasks(lambda shared, task, rng: os._exit(1), range(2), n_jobs=2)


@pytest.mark.parametrize(("progress", "shown"), [(True, True), (None, False), (False, False)])
def test_progress(progress, shown, capsys):
    run_tasks(draw, range(5), 1, progress=progress, noun="fit")
    assert ("5/5" in capsys.readouterr().err) == shown


@pytest.mark.parametrize(
    "options",
    [{"n_jobs": 0}, {"n_jobs": 1.5}, {"seed": -1}, {"seed": "a"}, {"progress": "yes"}]
    + [{"checkpoint": path} for path in (True, ".", "no/such/folder/file")],
    ids=str,
)
def test_bad_options(options):
    with pytest.raises(spp.SpillpanelError):
        run_tasks(draw, range(2), 1, **options)


@pytest.mark.parametrize("seed", [5, None])
def test_an_interrupted_run_resumes(tmp_path, seed, monkeypatch):
    path = tmp_path / "run"
    monkeypatch.setenv("STOP_AT", "60")
    with pytest.raises(KeyboardInterrupt):
        run_tasks(interruptible, range(100), seed=seed, checkpoint=path)
    monkeypatch.delenv("STOP_AT")
    CALLS.clear()
    resumed = run_tasks(interruptible, range(100), seed=seed, checkpoint=path)
    assert 40 <= len(CALLS) < 100
    CALLS.clear()
    assert run_tasks(interruptible, range(100), seed=seed, checkpoint=path) == resumed
    assert not CALLS
    assert run_tasks(interruptible, range(100), seed=resumed.seed) == resumed
    assert os.listdir(tmp_path) == ["run"]


def test_a_killed_script_resumes_in_a_new_process_unless_it_was_edited(tmp_path):
    script = """
import os, sys
import pandas as pd
from spillpanel.parallel import checkpoint
from spillpanel.parallel.runner import run_tasks
checkpoint._SECONDS_BETWEEN_SAVES, checkpoint._LARGEST_SHARE_OF_TIME = 0, float("inf")
SCALE = int(sys.argv[1])
def task(shared, number, rng):
    if number == 30 and not os.path.exists("died"):
        open("died", "w").close()
        os._exit(1)
    print(number)
    return SCALE * rng.random()
shared = {"names": {"a", "b", "c"}, "frame": pd.DataFrame({"id": ["x", "y"]})}
run_tasks(task, range(40), shared, seed=1, checkpoint="run")
"""

    def launch(scale):
        command = [sys.executable, "-c", script, scale]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)

    assert launch("1").returncode == 1
    numbers = list(map(int, launch("1").stdout.split()))
    assert 0 < numbers[0] <= 30
    assert numbers[-1] == 39
    assert "different job" in launch("2").stderr


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 2}, "its seed is 1"),
        ({"shared": 3}, "data, model or options differ"),
        ({"function": moody}, "data, model or options differ"),
        ({"tasks": range(6)}, "it has 5 tasks"),
        ({"tasks": range(1, 6)}, "list of tasks differs"),
    ],
)
def test_another_jobs_checkpoint_is_refused_and_kept(tmp_path, change, message):
    job = {"function": draw, "tasks": range(5), "shared": 2, "seed": 1}
    run_tasks(**job, checkpoint=tmp_path / "run")
    before = (tmp_path / "run").read_bytes()
    with pytest.raises(spp.SpillpanelError, match=message):
        run_tasks(**job | change, checkpoint=tmp_path / "run")
    assert (tmp_path / "run").read_bytes() == before


def test_foreign_damaged_and_newer_files_are_refused(tmp_path):
    path = tmp_path / "run"
    run_tasks(draw, range(5), 1, checkpoint=path)
    good = path.read_bytes()
    newer = good.replace(b"format %d" % checkpoint.CHECKPOINT_FORMAT, b"format 99")
    cases = {"not a spillpanel": b"id,y\n1,2\n", "damaged": good[:-9], "Upgrade": newer}
    for message, content in cases.items():
        path.write_bytes(content)
        with pytest.raises(spp.SpillpanelError, match=message):
            run_tasks(draw, range(5), 1, checkpoint=path)
        assert path.read_bytes() == content


def test_fingerprints_follow_content():
    case = simulate(units=20)
    frame = case.data.assign(
        text=case.data["g"].astype(str),
        kind=pd.Categorical(case.data["g"]),
        day=pd.to_datetime(case.data["t"].astype(str), format="%Y"),
        count=case.data["g"].astype("Int64").mask(case.data["g"] == 1),
    )
    for value in (frame, frame.set_index(["id", "day"]), case.model()):
        assert fingerprint(value) == fingerprint(pickle.loads(pickle.dumps(value)))
    changed = [frame.assign(**{name: frame[name].shift()}) for name in frame]
    assert len({*map(fingerprint, [frame, *changed])}) == 1 + len(changed)
    assert fingerprint(lambda x: np.log(x) + 1) != fingerprint(lambda x: np.log(x) + 2)


@pytest.fixture(scope="module")
def cluster():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    # Even without a dashboard the scheduler serves status pages; give those a free port.
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=2, **options) as local,
        distributed.Client(local) as client,
    ):
        yield client


@pytest.mark.filterwarnings("ignore:The instruments are weak")
def test_dask_gives_the_same_run(cluster, result):
    with joblib.parallel_config(backend="dask"):
        there = run_tasks(moody, range(100), seed=1)
        processes = run_tasks(lambda *_: os.getpid(), range(20)).values
        placebo = result.placebo("net", draws=19, seed=1)
    assert there == run_tasks(moody, range(100), seed=1)
    assert set(processes) <= set(cluster.run(os.getpid).values())
    assert placebo.draws.equals(result.placebo("net", draws=19, seed=1).draws)


def test_dask_survives_a_lost_worker(cluster, tmp_path):
    before = set(cluster.run(os.getpid).values())
    with joblib.parallel_config(backend="dask"):
        survives_a_death(tmp_path, checkpoint=tmp_path / "run")
    assert not before <= set(cluster.run(os.getpid).values())


def test_dask_does_not_wait_for_ever_on_a_task_that_kills_workers(cluster, monkeypatch):
    monkeypatch.setattr(cluster.cluster.scheduler, "allowed_failures", 0)
    monkeypatch.setattr(dispatch, "_RESTARTS", 0)
    with joblib.parallel_config(backend="dask"), pytest.raises(spp.SpillpanelError, match="died"):
        run_tasks(lambda shared, task, rng: os._exit(1), range(1))
