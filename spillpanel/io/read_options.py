"""What the user has said about a file, where the file itself leaves doubt."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from spillpanel.errors import SpillpanelError, check_choice, check_count, shown


@dataclass(frozen=True)
class ReadOptions:
    """The options of `read_table`, and the file's ``name`` as messages show it."""

    name: str
    sep: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    header: int | None = None
    footer: int | None = None
    sheet: str | None = None
    id_columns: tuple[str, ...] = ()
    na_values: tuple[str, ...] = ()
    value_labels: bool = True

    def __post_init__(self) -> None:
        if self.decimal is not None:
            check_choice("decimal=", self.decimal, [".", ","])
        if self.sep is not None and not (
            isinstance(self.sep, str) and len(self.sep.encode()) == 1 and self.sep not in '"\r\n'
        ):
            raise SpillpanelError(f"sep must be one character, like ';', not {shown(self.sep)}.")
        if self.header is not None:
            check_count("header, the line of the column names,", self.header)
        if self.footer is not None:
            check_count("footer", self.footer, 0)
        check_choice("value_labels=", self.value_labels, [True, False])

    def holds_ids(self, column: str) -> bool:
        return column.casefold() in map(str.casefold, self.id_columns)


def refuse_given(options: Mapping[str, Any], kind: str) -> None:
    """Refuse any of the ``options`` that is set, since none applies to this ``kind`` of file."""
    for option, value in options.items():
        if value is not None:
            raise SpillpanelError(f"{option}= does not apply to {kind}. Leave it out.")


def as_texts(values: Any) -> tuple[str, ...]:
    """One value or several, as text."""
    if values is None:
        return ()
    several = isinstance(values, Iterable) and not isinstance(values, str)
    return tuple(map(str, values if several else [values]))
