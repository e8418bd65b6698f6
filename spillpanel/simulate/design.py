"""What every simulation design offers, and the data sets that it draws."""

import copy
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from spillpanel.errors import SpillpanelError, check_number, seeded, shown
from spillpanel.formula.restrictions import find_name
from spillpanel.models.network_panel.options import PROJECTIONS
from spillpanel.networks.network import Network

_Self = TypeVar("_Self", bound="Design")


@dataclass(frozen=True, repr=False, eq=False)
class Sample:
    """One simulated data set, with the model that matches it.

    Attributes
    ----------
    data : DataFrame, or dict of them by group
    networks : dict
    truth : Series
        The coefficients that made the data, under the names of ``params``.
    description : str

    Examples
    --------
    >>> from spillpanel import simulate
    >>> sample = simulate.two_group_design(units=100).draw(seed=1)
    >>> list(sample.data), sample.fit("levels").nobs
    (['banks', 'firms'], 1000)
    """

    data: Any
    networks: Mapping[str, Network]
    truth: pd.Series
    description: str
    _build: Callable[[Any, Mapping[str, Network]], Any]
    _defaults: Mapping[str, Any] = field(default_factory=dict)

    @cached_property
    def model(self) -> Any:
        """The model that made the data, ready to fit."""
        return self._build(self.data, self.networks)

    def fit(self, *arguments: Any, **options: Any) -> Any:
        """Fit ``model``, by default with the design's options, which ``repr(sample)`` shows.

        Those are the options of the design's paper, or of the result behind a `fitted_design`.
        Each holds unless you give it yourself, or it does not apply to the fit that you ask for.

        Parameters
        ----------
        *arguments, **options : any
            Those of the model's ``fit``.

        Returns
        -------
        Results
            What the model's ``fit`` returns.

        Notes
        -----
        The defaults are ``instruments="levels"`` for `bank_industry_design`, ``weight="paper"`` for
        `spatial_factor_design`, and for `relationship_design` ``cov_type="agent_time"`` with the
        true matrix as ``labelling``. ``sample.model.fit()`` fits without them.

        A default ``weight`` is skipped with ``mean_group=True`` or ``steps=1``, and an option of
        one instrument set with another set. A default jackknife gives way to ``"cluster"`` with
        more instruments than regressors. Your own arguments are never skipped, so the model refuses
        one that does not apply.

        Examples
        --------
        >>> from spillpanel import simulate
        >>> sample = simulate.spatial_factor_design().draw(seed=0)
        >>> sample
        <Sample: Simulated data: 50 units on a ring, ...; fit() defaults to weight='paper'>
        >>> sample.fit(1).params.equals(sample.model.fit(1, weight="paper").params)
        True
        """
        names = inspect.signature(self.model.fit).parameters
        given = dict(zip(names, arguments, strict=False)) | options
        merged = {**self._defaults, **given}
        defaults = {n: merged[n] for n in merged if n not in given and _applies(n, merged)}
        return self.model.fit(*arguments, **defaults, **options)

    def __repr__(self) -> str:
        values = (v.tolist() if isinstance(v, np.ndarray) else v for v in self._defaults.values())
        text = ", ".join(f"{n}={shown(v)}" for n, v in zip(self._defaults, values, strict=True))
        defaults = f"; fit() defaults to {text}" if text else ""
        return f"<Sample: {self.description}{defaults}>"


def _applies(default: str, options: Mapping[str, Any]) -> bool:
    """Whether to pass the option named ``default`` to a fit with these ``options``."""
    if (
        default in ("instruments", "min_depth", "collapse", "max_depth", "leave_one_out")
        and options.get("method", "iv") != "iv"
    ):
        return False
    if default == "weight":  # it belongs to the second stage
        return options.get("steps") != 1 and not options.get("mean_group")
    if default in ("collapse", "max_depth"):
        return options["instruments"] == "gmm"
    if default == "leave_one_out":
        return str(options["instruments"]) in PROJECTIONS
    # The jackknife needs an exactly identified fit, and there the model picks it by itself.
    return default != "cov_type" or options["cov_type"] != "jackknife"


class Design:
    """A way to simulate data with known coefficients. Get one from a ``*_design`` function.

    Attributes
    ----------
    description : str

    Examples
    --------
    >>> from spillpanel import simulate
    >>> design = simulate.bank_industry_design()
    >>> term = "banks.netmean(lag(industries.y), industries_to_banks)"
    >>> float(design.with_truth({term: 0.2}).draw(seed=0).truth[term])
    0.2
    """

    def __init__(self, truth: Mapping[str, float], description: str) -> None:
        self._truth = {name: check_number(name, value) for name, value in truth.items()}
        self.description = f"Simulated data: {description}"

    @property
    def truth(self) -> pd.Series:
        """The true coefficients, under the names of ``params``."""
        return pd.Series(self._truth, name="truth")

    def with_truth(self: _Self, changes: Mapping[str, float]) -> _Self:
        """The same design, networks included, with some coefficients changed.

        Parameters
        ----------
        changes : dict
            New values, by the coefficients' names.

        Returns
        -------
        Design
            A copy; this design stays as it is.
        """
        if not hasattr(changes, "items"):
            raise SpillpanelError("Give the changes as a dict from coefficients' names to values.")
        names = list(self._truth)
        other = copy.copy(self)
        other._truth = self._truth | {
            names[find_name(name, names)]: check_number(name, value)
            for name, value in changes.items()
        }
        return other

    def draw(self, seed: Any = None) -> Sample:
        """Draw one data set.

        Parameters
        ----------
        seed : int or numpy Generator, optional
            The same seed gives the same data.

        Returns
        -------
        Sample
            The data, their networks and the truth.
        """
        return self._draw(seeded(seed))

    def __repr__(self) -> str:
        return f"<Design: {self.description}>"

    def _draw(self, rng: np.random.Generator) -> Sample:
        raise NotImplementedError
