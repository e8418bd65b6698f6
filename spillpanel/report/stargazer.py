"""Make our results known to stargazer, which takes only the classes in its registry.

Importing stargazer would load statsmodels, so we wait until the user imports it.
"""

import sys
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType
from typing import Any

_MODULE = "stargazer.stargazer"


def offer_to_stargazer(results_class: type) -> None:
    """Register the class now if stargazer is loaded, and otherwise as soon as it is."""

    def register(module: ModuleType) -> None:
        getattr(module, "RESULTS_CLASSES", {}).setdefault(results_class, _model_data)

    class Loader(SourceFileLoader):
        def exec_module(self, module: ModuleType) -> None:
            super().exec_module(module)
            register(module)

    class Finder:
        def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
            spec = PathFinder.find_spec(name, path) if name == _MODULE else None
            if spec is None or not isinstance(spec.loader, SourceFileLoader):
                return None
            spec.loader = Loader(name, spec.loader.path)
            return spec

    if _MODULE in sys.modules:
        register(sys.modules[_MODULE])
    else:
        sys.meta_path.insert(0, Finder())


def _model_data(result: Any) -> dict[str, Any]:
    bounds = result.conf_int()
    units = result.table_rows.get("Units")
    return {
        "dependent_variable": result.endog_names,
        "cov_names": list(result.params.index),
        "cov_values": result.params,
        "cov_std_err": result.bse,
        "p_values": result.pvalues,
        "conf_int_low_values": bounds["lower"],
        "conf_int_high_values": bounds["upper"],
        "nobs": result.nobs,
        "ngroups": None if units is None else str(units),
        "r2": getattr(result, "rsquared", None),
        "within_r2": getattr(result, "rsquared_within", None),
        "resid_std_err": None,
        "f_statistic": None,
    }
