"""What a release stored still opens, and what it computed is still computed."""

import functools
import gzip
import importlib
import inspect
import pickle
import re
import warnings

import numpy as np
import pytest
import stored_samples as samples
from numpy.testing import assert_allclose

import spillpanel as spp
from spillpanel._compat.modules import MOVED

RELEASES = ["0.1.0"]
REWORDED = {
    r"^Cluster(s|ed by) .*": "",
    r"^(Covariance \S+) \(.*": r"\1",
    r"^R-squared (\S+) \(\1 within\)": r"R-squared \1",
    r"unbalanced, (\d+ holes)": r"\1",
    r"of each term's": "of a term's",
    r"; fit\(\) defaults to .*>": ">",
    r"^Fitted with warnings, see the summary.*": "",
}
UNRELEASED = [
    "Descriptives",
    "DynamicPanel",
    "DynamicPanelResults",
    "FirstStage",
    "LocalProjections",
    "ResultsByFormula",
    "Sensitivity",
    "SpatialPanel",
    "SpatialPanelResults",
    "TimeVaryingConnectedness",
]
# Figures that a release got wrong. In small clusters, J was too large; test_gmm.py derives it.
CORRECTED = {
    ("0.1.0", name): {"j_test": [26.924410960635527, 25, 0.3596713775266238]}
    for name in ("panel, gmm", "panel, gmm, no data")
}
# The noise floor ignored the removed factors; the connectedness tests hold it to simulations.
CORRECTED["0.1.0", "connectedness, factors"] = {"noise_floor": [18.622448979591837]}
stored = functools.cache(samples.read)
OBJECTS = [(release, name) for release in RELEASES for name in stored(release)["objects"]]


def quietly(function, *arguments):
    """The samples are tiny, so they raise doubts. Those are compared where they are printed."""
    with warnings.catch_warnings(record=True):
        warnings.simplefilter("always", spp.SpillpanelWarning)
        return function(*arguments)


def assert_same_figures(found, expected):
    figures = quietly(samples.figures, found)
    for name, values in expected.items():
        size = np.abs(np.array(values)[np.isfinite(values)]).max(initial=0)
        assert_allclose(figures[name], values, rtol=1e-9, atol=1e-9 * size, err_msg=name)


def lines(text):
    """The printed lines, less the words on errors and defaults that later releases spell out."""
    found = set()
    for line in text.splitlines():
        line = " ".join(line.split())
        for old, new in REWORDED.items():
            line = re.sub(old, new, line)
        found.add(line if re.search(r"\w", line) else "")
    return found - {""}


def test_every_public_class_is_stored():
    entries = stored(RELEASES[0])["objects"].values()
    kinds = {kind for entry in entries for kind in type(pickle.loads(entry["pickle"])).__mro__}
    modules = [spp, spp.credit, spp.simulate, spp.datasets]
    public = [getattr(module, name) for module in modules for name in module.__all__]
    lacking = [kind.__name__ for kind in public if inspect.isclass(kind) and kind not in kinds]
    assert lacking == UNRELEASED


@pytest.mark.parametrize(("release", "name"), OBJECTS)
def test_a_stored_object_opens_prints_and_tests_as_before(release, name):
    entry = stored(release)["objects"][name]
    found = pickle.loads(entry["pickle"])
    assert_same_figures(found, entry["figures"])
    for kind, text in samples.texts(found).items():
        assert lines(entry[kind]) <= lines(text.replace(spp.__version__, release))
    assert_same_figures(pickle.loads(pickle.dumps(found)), entry["figures"])


@pytest.mark.parametrize(("release", "name"), OBJECTS)
def test_a_released_call_gives_the_same_numbers(release, name):
    figures = stored(release)["objects"][name]["figures"] | CORRECTED.get((release, name), {})
    assert_same_figures(quietly(samples.OBJECTS[name]), figures)


@pytest.mark.parametrize("name", ["panel", "system", "factors", "peers", "shocks", "regress"])
def test_the_first_samples_of_format_1_open(name):
    content = gzip.decompress((samples.FOLDER / "format-1.pickle.gz").read_bytes())
    pickled, expected = pickle.loads(content)[name]
    found = pickle.loads(pickled)
    residuals = [np.nansum(found.resid**2)] if name in ("panel", "peers") else []
    assert_allclose(np.r_[found.params, found.bse, found.nobs, residuals], expected)
    assert str(found.summary())


@pytest.mark.parametrize("old", MOVED)
def test_a_moved_module_imports_under_its_old_name(old):
    module = importlib.import_module(f"spillpanel.{old}")
    moved = importlib.import_module(f"spillpanel.{MOVED[old]}")
    own = [
        name
        for name, value in vars(moved).items()
        if getattr(value, "__module__", "") == moved.__name__
    ]
    assert own
    assert all(getattr(module, name) is getattr(moved, name) for name in own)


@pytest.mark.parametrize(
    "name", sorted(samples.OBJECTS.keys() - stored(RELEASES[-1])["objects"].keys())
)
def test_what_no_release_has_stored_yet_pickles(name):
    found = quietly(samples.OBJECTS[name])
    again = pickle.loads(pickle.dumps(found))
    assert_same_figures(again, quietly(samples.figures, found))
    assert samples.texts(again) == samples.texts(found)
