"""Serve moved modules under their old names, which pickles hold."""

import importlib
import importlib.util
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVED = {
    "data.aligned": "networks.aligned",
    "data.builders": "networks.builders",
    "data.cells": "io.cells",
    "data.coordinates": "networks.coordinates",
    "data.correlation": "networks.correlation",
    "data.decoding": "io.decoding",
    "data.delimited": "io.delimited",
    "data.edges": "networks.edges",
    "data.files": "io.files",
    "data.links": "networks.links",
    "data.margins": "io.margins",
    "data.network": "networks.network",
    "data.network_files": "networks.files",
    "data.read_options": "io.read_options",
    "data.spatial_weights": "networks.spatial_weights",
    "data.workbooks": "io.workbooks",
    "estimation.active_cholesky": "models.connectedness.kernels.active_cholesky",
    "estimation.anderson_rubin": "estimation.iv.anderson_rubin",
    "estimation.autoregression": "models.connectedness.kernels.autoregression",
    "estimation.blocks": "estimation.effects.blocks",
    "estimation.bootstrap": "estimation.iv.bootstrap",
    "estimation.cluster_effects": "estimation.effects.cluster_effects",
    "estimation.compiled": "models.connectedness.kernels.compiled",
    "estimation.dynamic_factors": "models.connectedness.kernels.dynamic_factors",
    "estimation.elastic_net_path": "models.connectedness.kernels.elastic_net_path",
    "estimation.first_stage": "estimation.iv.strength",
    "estimation.fixed_effects": "estimation.effects.absorbed",
    "estimation.gmm": "estimation.iv.solver",
    "estimation.hallin_liska": "models.connectedness.kernels.hallin_liska",
    "estimation.helmert": "estimation.effects.helmert",
    "estimation.hierarchical": "models.connectedness.kernels.hierarchical",
    "estimation.history": "estimation.iv.history",
    "estimation.impact_matrix": "models.relationship_shocks.impact_matrix",
    "estimation.instruments": "estimation.iv.instruments",
    "estimation.jackknife": "estimation.iv.jackknife",
    "estimation.multipliers": "dynamics.multipliers",
    "estimation.pair_moments": "models.relationship_shocks.pair_moments",
    "estimation.penalised": "models.connectedness.kernels.penalised",
    "estimation.projections": "models.network_panel.instrument_sets",
    "estimation.propagation": "dynamics.propagation",
    "estimation.transform": "estimation.effects.forward",
    "formula.frozen": "dynamics.frozen",
    "formula.linear": "dynamics.linear_form",
    "formula.model": "linear.model",
    "models.relationship_shocks.horizons": "models.regression.horizons",
    "models.relationship_shocks.regression": "models.regression.model",
    "results.dynamic_methods": "dynamics.methods",
    "results.dynamics": "dynamics.system",
    "results.equation": "linear.results",
    "results.impacts": "dynamics.impacts",
    "results.impulse": "dynamics.impulse",
    "results.placebo": "placebo.refits",
    "results.placebo_methods": "placebo.methods",
    "results.placebo_outcome": "placebo.outcome",
    "results.relabelling": "placebo.relabelling",
    "results.shocks": "dynamics.shocks",
}
# The first release stored the user's functions through the copy that joblib had until 1.6.
_VENDORED = "joblib.externals.cloudpickle"


def _new_name(name: str) -> str | None:
    package, _, inside = name.partition(".")
    if package == "spillpanel" and inside in MOVED:
        return f"spillpanel.{MOVED[inside]}"
    if name.startswith(_VENDORED) and importlib.util.find_spec("cloudpickle"):
        return name.removeprefix("joblib.externals.")
    return None


class _OldNames:
    """An import hook. The module under an old name forwards every attribute to the new one."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if _new_name(name) is None:
            return None
        return ModuleSpec(name, self, is_package=name == _VENDORED)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        moved = importlib.import_module(str(_new_name(module.__name__)))
        vars(module)["__getattr__"] = lambda name: getattr(moved, name)


sys.meta_path.append(_OldNames())
