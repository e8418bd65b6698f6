"""What every model of one formula has in common."""

from typing import Any, Generic, TypeVar

from spillpanel.data.storage import Stored, stamped
from spillpanel.errors import SpillpanelError
from spillpanel.formula.specification import ONLY_GROUP, Specification

_Equation = TypeVar("_Equation")
_Model = TypeVar("_Model", bound="FormulaModel")


class FormulaModel(Stored, Generic[_Equation]):
    """A pickle holds the inputs only, so it is small and outlives changes to the arrays."""

    _group = ONLY_GROUP
    _names: list[str]

    def __init__(self, specification: Specification) -> None:
        if not isinstance(specification, Specification):
            raise SpillpanelError(f"Build the model with {type(self).__name__}.from_formula.")
        self._specification = specification
        self._built: _Equation | None = None

    @property
    def formula(self) -> str:
        """The formula, with its spacing tidied."""
        return self._specification.formulas[self._group].text

    @property
    def endog_names(self) -> str:
        """The outcome's name."""
        return self._specification.formulas[self._group].outcomes[0].name

    @property
    def exog_names(self) -> list[str]:
        """The coefficients' names. A result's ``model`` leaves out any that were dropped."""
        return list(self._names)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.formula}>"

    def __getstate__(self) -> dict[str, Any]:
        return stamped({**self.__dict__, "_built": None})

    @property
    def _equation(self) -> _Equation:
        if self._built is None:
            self._built = self._build()
        return self._built

    def _with_names(self: _Model, names: list[str]) -> _Model:
        """The model as one fit saw it: which regressors drop out can depend on the fit."""
        if names == self._names:
            return self
        other = object.__new__(type(self))
        vars(other).update(vars(self), _names=names)
        return other

    def _rebuilt(self: _Model, specification: Specification) -> _Model:
        """The same kind of model, with the same options, for another specification."""
        return type(self)(specification)

    def _build(self) -> _Equation:
        """The arrays that every fit starts from."""
        raise NotImplementedError
