"""Several fits of one model, of which some may have failed."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pandas as pd

from spillpanel.data.storage import Stored
from spillpanel.errors import SpillpanelError, shown, unknown
from spillpanel.results.citation import Citable
from spillpanel.results.summary import Summary


class ResultsByKey(Stored, Citable, Mapping[Any, Any]):
    """A dict of the results. ``keys`` lists the failures too, and ``names`` a key's parts."""

    def __init__(
        self,
        keys: Sequence[Any],
        names: Sequence[Any],
        results: Mapping[Any, Any],
        failures: Mapping[Any, str],
        warnings: Sequence[str],
    ) -> None:
        self._keys = list(keys)
        self._names = list(names)
        self._results = dict(results)
        self.failures = dict(failures)
        self.warnings = tuple(warnings)

    def summary(self) -> Summary:
        raise NotImplementedError

    def __getitem__(self, key: Any) -> Any:
        if key in self.failures:
            raise self._no_result(key, self.failures[key])
        if key not in self._results:
            raise _NoResultError(str(unknown("key", key, self._results)))
        return self._results[key]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def _no_result(self, key: Any, reason: str) -> SpillpanelError:
        return _NoResultError(f"There is no result for {shown(key)}. {reason}")

    def _references(self) -> list[str]:
        return [key for result in self.values() for key in result._references()]

    def _index(self) -> pd.Index:
        return pd.Index(self._keys).set_names(self._names)


class _NoResultError(SpillpanelError, KeyError):
    """Also a KeyError, which ``in`` and ``get`` rely on."""

    __str__ = SpillpanelError.__str__
