"""The version number that pickled networks, models and results carry."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from spillpanel.data.plain_labels import with_pandas, without_pandas
from spillpanel.errors import SpillpanelError

FORMAT_VERSION = 2
# For a class, what brings the attributes of its format 1 up to date, in place. See `_compat`.
MIGRATIONS: dict[type, Callable[[dict[str, Any]], None]] = {}


class Stored:
    """An object whose attributes are pickled under the format's version."""

    def __getstate__(self) -> dict[str, Any]:
        return stamped(self.__dict__)

    def __setstate__(self, stored: dict[str, Any]) -> None:
        state = check_format(stored)
        if stored["format"] == 1 and type(self) in MIGRATIONS:
            MIGRATIONS[type(self)](state)
        self.__dict__.update(state)


class Record:
    """A finished table or record. Its attributes have no version, and are stored without pandas."""

    def __getstate__(self) -> dict[str, Any]:
        return without_pandas(self.__dict__)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(with_pandas(state))


class ReadOnly(Stored):
    """A result, whose attributes only its own class sets."""

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"Results are read-only, so {name} cannot be set. Fit again instead.")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"Results are read-only, so {name} cannot be deleted.")

    def _set(self, **values: Any) -> None:
        self.__dict__.update(values)


def stamped(state: Mapping[str, Any]) -> dict[str, Any]:
    return {"format": FORMAT_VERSION, "state": without_pandas(dict(state))}


def check_format(stored: Mapping[str, Any]) -> dict[str, Any]:
    """The state inside a stamped pickle."""
    if stored["format"] > FORMAT_VERSION:
        raise SpillpanelError(
            f"This object was stored in format {stored['format']}, and this release reads up to "
            f"format {FORMAT_VERSION}. Upgrade spillpanel to open it."
        )
    return with_pandas(dict(stored["state"]))
