"""What every simulation design offers, and the data sets that it draws."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from spillpanel.errors import SpillpanelError, check_number, seeded
from spillpanel.formula.restrictions import find_name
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
        """Fit ``model``, by default with the options of the design's paper."""
        return self.model.fit(*arguments, **{**({} if arguments else self._defaults), **options})

    def __repr__(self) -> str:
        return f"<Sample: {self.description}>"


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
        """The same design, networks included, with some coefficients changed."""
        if not hasattr(changes, "items"):
            raise SpillpanelError("Give the changes as a dict from coefficients' names to values.")
        names, other = list(self._truth), copy.copy(self)
        other._truth = self._truth | {
            names[find_name(name, names)]: check_number(name, value)
            for name, value in changes.items()
        }
        return other

    def draw(self, seed: Any = None) -> Sample:
        """One data set. ``seed`` is a whole number or a numpy Generator."""
        return self._draw(seeded(seed))

    def __repr__(self) -> str:
        return f"<Design: {self.description}>"

    def _draw(self, rng: np.random.Generator) -> Sample:
        raise NotImplementedError
