"""The covariances that ``cov_type=`` names. Each file here is found, and serves every model."""

import importlib
import pkgutil

for _module in pkgutil.iter_modules(__path__):
    importlib.import_module(f"{__name__}.{_module.name}")
