"""Checkpoints and pickles after the user's code, or the libraries around it, have changed."""

import importlib
import os
import pickle
import pickletools
import sys

import numpy as np
import pandas as pd
import pytest
from cases import simulate
from numpy.testing import assert_allclose

import spillpanel as spp
from spillpanel.data.storage import check_format, stamped
from spillpanel.formula import stored_functions
from spillpanel.simulate import monte_carlo

pytestmark = pytest.mark.filterwarnings("error::spillpanel.SpillpanelWarning")

FILES = {
    "study_fit": """
import functools, threading
import spillpanel as spp
import study_tools
from study_tools import Scaler

SHIFT = 0.0
LOCK = threading.Lock()
CALLS = []
UNUSED = 0.0

@functools.cache
def cached():
    return 0.1

def helper(y):
    with LOCK:
        return y + SHIFT + 0.2 + cached()

def fit(data):
    from study_late import LATE
    CALLS.append(1)
    y = Scaler().apply(helper(data.y)) + study_tools.OFFSET + LATE
    return spp.regress("y ~ x", data.assign(y=y), diagnostics=False)
""",
    "study_tools": """
OFFSET = 0.3

class Scaler:
    def apply(self, y):
        return y * 0.4
""",
    "study_late": "LATE = 0.5",
}


def draw(rng):
    return pd.DataFrame(rng.normal(size=(30, 2)), columns=["y", "x"])


@pytest.fixture
def modules(tmp_path, monkeypatch):
    """Writes modules, and imports the first as a new process would."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def forget():
        for name in FILES:
            sys.modules.pop(name, None)

    def write(files):
        forget()
        for name, text in files.items():
            (tmp_path / f"{name}.py").write_text(text)
        importlib.invalidate_caches()
        return importlib.import_module(next(iter(files)))

    yield write
    forget()


def study(fit, path):
    return monte_carlo(draw, fit, 10, truth={"x": 0}, seed=0, checkpoint=path).to_frame()


@pytest.mark.parametrize("edited", ["SHIFT = 0.0", "0.1", "0.2", "0.3", "0.4", "0.5"])
def test_a_checkpoint_follows_the_users_modules(modules, tmp_path, edited):
    study(modules(FILES).fit, tmp_path / "run")
    changed = {name: text.replace(edited, edited + "7") for name, text in FILES.items()}
    with pytest.raises(spp.SpillpanelError, match="different job"):
        study(modules(changed).fit, tmp_path / "run")


def test_other_edits_and_a_log_of_calls_do_not_count(modules, tmp_path):
    module = modules(FILES)
    first = study(module.fit, tmp_path / "run")
    assert study(module.fit, tmp_path / "run").equals(first)
    changed = {name: "\n" + text.replace("USED = 0", "USED = 9") for name, text in FILES.items()}
    module = modules(changed)
    assert study(module.fit, tmp_path / "run").equals(first)
    assert not module.CALLS


def fragile(data):
    if os.environ.get("SHORT_OF_MEMORY") and data.x[0] > 0:
        raise MemoryError
    return spp.regress("y ~ x", data, diagnostics=False)


def test_failed_fits_are_tried_again(tmp_path, monkeypatch):
    monkeypatch.setenv("SHORT_OF_MEMORY", "1")
    with pytest.warns(spp.SpillpanelWarning, match="of 10 replications failed.*MemoryError"):
        study(fragile, tmp_path / "run")
    monkeypatch.delenv("SHORT_OF_MEMORY")
    assert study(fragile, tmp_path / "run").equals(study(fragile, None))


def fitted(term, context):
    data = simulate(seed=1).data
    model = spp.NetworkPanel.from_formula(f"y ~ exog({term})", data, "id", "t", context=context)
    return model.fit(diagnostics=False)


def test_a_function_that_cannot_be_restored_is_asked_for(monkeypatch):
    result = fitted("half(x)", {"half": lambda x: x / 2})
    content = pickle.dumps(result)
    with monkeypatch.context() as patch:
        patch.setattr(stored_functions, "_PYTHON", (3, 99))
        opened = pickle.loads(content)
        assert "half(x)" in str(opened.summary())
        assert opened.t_test("half(x) = 1") == result.t_test("half(x) = 1")
        with pytest.raises(spp.SpillpanelError, match="Define or import half again"):
            opened.resid.sum()
        again = pickle.dumps(opened)

        def half(x):
            return x / 2

        with pytest.warns(spp.SpillpanelWarning, match="your present half is used"):
            assert_allclose(opened.resid, result.resid)
    del half
    assert_allclose(pickle.loads(again).resid, result.resid)


@pytest.mark.parametrize("term", ["half(x)", "tools.half(x)"])
def test_a_module_that_is_gone_is_needed_only_on_use(modules, tmp_path, term):
    files = {"study_tools": "def half(x):\n    return x / 2"}
    tools = modules(files)
    result = fitted(term, {"half": tools.half, "tools": tools})
    content = pickle.dumps(result)
    (tmp_path / "study_tools.py").unlink()
    del sys.modules["study_tools"]
    opened = pickle.loads(content)
    assert term in str(opened.summary())
    with pytest.raises(spp.SpillpanelError, match="'half'"):
        opened.resid.sum()
    modules(files)
    assert_allclose(opened.resid, result.resid)


def test_a_function_stored_through_an_older_joblib():
    cloudpickle = pytest.importorskip("cloudpickle")
    content = cloudpickle.dumps(lambda x: x / 2, protocol=2)
    old = content.replace(b"ccloudpickle.", b"cjoblib.externals.cloudpickle.")
    assert old != content
    assert pickle.loads(old)(4) == 2


def test_labels_are_stored_without_pandas():
    days = pd.bdate_range("2020", periods=80)
    series = pd.DataFrame(np.random.default_rng(0).normal(size=(80, 3)), days, list("abc"))
    edges = pd.DataFrame({"source": ["a", "b"], "target": "c", "when": days[:2]})
    model = spp.Connectedness(series)
    for found in (
        spp.Network.from_edges(edges, time="when"),
        model.fit().remove_data(),
        model.rolling(60, 10),
    ):
        content = pickle.dumps(found)
        names = [name for _, name, _ in pickletools.genops(content) if isinstance(name, str)]
        assert not [name for name in names if name.startswith(("pandas", "pyarrow"))]
        assert str(pickle.loads(content)) == str(found)


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(["b", "a"], name="id"),
        pd.Index(["b", 1], dtype=object),
        pd.Index([(1, 2), (3, 4)], tupleize_cols=False),
        pd.Index([1, None], dtype="Int64"),
        pd.RangeIndex(2, 6, 2, name="row"),
        pd.CategoricalIndex(["b", "a"], ["b", "c", "a"], ordered=True),
        pd.date_range("2020-03-28", periods=2, freq="2D", tz="Europe/Berlin"),
        pd.period_range("2020", periods=2, freq="Q-MAR"),
        pd.MultiIndex.from_tuples([("a", 1), ("b", 2)], names=["group", "unit"]),
    ],
    ids=lambda index: str(index.dtype),
)
def test_stored_labels_read_back(index):
    frame = pd.DataFrame({"label": pd.Series(index.to_flat_index()), "x": [1.5, 2]}).set_axis(index)
    state = {"index": index, "nested": [(frame, frame["label"])]}
    found = check_format(pickle.loads(pickle.dumps(stamped(state))))
    pd.testing.assert_index_equal(found["index"], index, exact=True)
    pd.testing.assert_frame_equal(found["nested"][0][0], frame)
    pd.testing.assert_series_equal(found["nested"][0][1], frame["label"])


def test_impacts_and_responses_are_stored_without_pandas():
    result = spp.simulate.spatial_factor_design().draw(seed=0).fit()
    for found in (result.impacts(), result.impulse_response("all"), result.describe()):
        stored = pickle.dumps(found)
        assert b"pandas" not in stored
        assert str(pickle.loads(stored)) == str(found)
