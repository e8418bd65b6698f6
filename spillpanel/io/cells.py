"""Decide whether a column of text holds numbers, ids or words, and convert it."""

import re
import string
import unicodedata
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from spillpanel.errors import SpillpanelError, counted, shown, warn
from spillpanel.io.read_options import ReadOptions

_EMPTY = frozenset({"", "."})
_MISSING_WORDS = frozenset({"NA", "N/A", "n/a", "n.a.", "NaN", "nan", "NULL", "<NA>", "#N/A"})
# These mean "missing" among numbers only. A dash is not one: accountants write zero that way.
MISSING = frozenset(
    {
        *_EMPTY,
        *_MISSING_WORDS,
        *("na", "N.A.", "NAN", "null", "None", "..", "...", ":"),
        *("#DIV/0!", "#VALUE!", "#REF!", "#NUM!", "#NAME?", "#NULL!"),
        *(f".{letter}" for letter in string.ascii_lowercase),
    }
)
_SPACERS = " '\u2019\u202f\u2009"
_OTHER_MARK = {".": ",", ",": "."}
_PADDED = re.compile(r"0\d+")
_WHOLE_ID = re.compile(r"(0|-?[1-9]\d{0,17})(?:[.,]0)?", re.ASCII)
_GROUPED_ID = re.compile(rf"0|[1-9]\d{{0,2}}([.,{_SPACERS}]\d{{3}}){{0,5}}", re.ASCII)
_ROUNDED_ID = re.compile(r"\d[.,]\d+[eE]\+\d+")
_COUNTRY_CODE = re.compile(r"[A-Z]{2}")


def _number_pattern(mark: str) -> re.Pattern[str]:
    group = f"[{_OTHER_MARK[mark]}{_SPACERS}]"
    whole = rf"(\d+|[1-9]\d{{0,2}}({group}\d{{3}})+|[1-9]\d?({group}\d\d)+{group}\d{{3}})"
    digits = rf"({whole}([{mark}]\d*)?|[{mark}]\d+)(e[+-]?\d+)?"
    return re.compile(rf"[-+\u2212]?({digits}|inf|infinity)", re.ASCII | re.IGNORECASE)


_NUMBER = {mark: _number_pattern(mark) for mark in ".,"}


def tidy(text: str) -> str:
    """Without surrounding spaces, and with accents and no-break spaces stored one way."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).replace("\u00a0", " ").replace("\u200b", "")
    return text.strip()


def is_number(text: str) -> bool:
    return any(pattern.fullmatch(text) for pattern in _NUMBER.values())


def decimal_marks(texts: Collection[str]) -> set[str]:
    """The decimal marks under which all ``texts`` are numbers."""
    return {mark for mark, pattern in _NUMBER.items() if all(map(pattern.fullmatch, texts))}


def settled_marks(readings: Iterable[set[str]]) -> set[str]:
    """The marks of those columns that can be read in one way only."""
    return {mark for marks in readings if len(marks) == 1 for mark in marks}


class TextColumn:
    """A column's distinct spellings, so that each is looked at once."""

    def __init__(self, name: str, values: pd.Series, options: ReadOptions) -> None:
        self.name = name
        self._options = options
        self._codes, distinct = pd.factorize(values)
        texts = map(tidy, distinct.tolist())
        self._texts = ["" if text in options.na_values else text for text in texts]
        self._present = [text for text in self._texts if text not in MISSING]
        self._is_id = options.holds_ids(name)
        self._digits = bool(self._present) and all(map(str.isdecimal, self._present))
        no_measure = self._is_id or not self._present or any(map(_is_code, self._present))
        self.marks = set() if no_measure else decimal_marks(self._present)

    def count_leading_zeros(self) -> int:
        """How many rows start with a zero and another digit."""
        padded = np.array([_PADDED.match(text) is not None for text in [*self._texts, ""]])
        return int(padded.take(self._codes).sum())

    def convert(self, file_marks: Collection[str] = (), point_by_default: bool = True) -> Any:
        """The values. ``file_marks`` are the decimal marks that the file's columns prove."""
        if self._is_id:
            return self._ids()
        mark = self._mark(file_marks, point_by_default)
        if mark is not None:
            plain = {**dict.fromkeys(map(ord, _OTHER_MARK[mark] + _SPACERS)), 0x2212: "-"}
            plain[ord(mark)] = "."
            return self._numbers([text.translate(plain) for text in self._present])
        if self._present and all(text.lower() in ("true", "false") for text in self._present):
            flags = self._numbers([int(text.lower() == "true") for text in self._present])
            return flags.astype(bool) if flags.dtype.kind == "i" else flags
        if not self._present and "NA" not in self._texts:
            return np.full(len(self._codes), np.nan)
        self._doubt_missing_words()
        return self._words()

    def _mark(self, file_marks: Collection[str], point_by_default: bool) -> str | None:
        if self._options.decimal is not None:
            return self._options.decimal if self._options.decimal in self.marks else None
        if len(self.marks) < 2:
            return next(iter(self.marks), None)
        unclear = next((text for text in self._present if "." in text or "," in text), None)
        if len(file_marks) == 1:
            return next(iter(file_marks))
        if unclear is None or (point_by_default and not file_marks and "," not in unclear):
            return "."
        raise SpillpanelError(
            f"Column {shown(self.name)} of {self._options.name} holds {shown(unclear)}, and the "
            "file does not settle whether that mark starts the decimals or groups the thousands. "
            "Name the decimal mark with decimal='.' or decimal=','."
        )

    def _ids(self) -> Any:
        whole = [_WHOLE_ID.fullmatch(text) for text in self._present]
        if whole and all(whole):
            return self._numbers([found[1] for found in whole if found])
        if whole and all(map(_GROUPED_ID.fullmatch, self._present)):
            return self._numbers([re.sub(r"\D", "", text) for text in self._present])
        rounded = next(filter(_ROUNDED_ID.fullmatch, self._present), None)
        if rounded:
            raise SpillpanelError(
                f"Column {shown(self.name)} of {self._options.name} holds ids like "
                f"{shown(rounded)}, whose last digits may be lost. Export the ids as text."
            )
        return self._words()

    def _numbers(self, plain: list[Any]) -> Any:
        """The column, from a plain spelling for each value that is present."""
        numbers = pd.to_numeric(np.array(plain, dtype=object))
        present = np.array([text not in MISSING for text in self._texts])
        if present.all() and self._codes.min() >= 0:
            return numbers.take(self._codes)
        spread = np.full(len(present) + 1, np.nan)
        spread[:-1][present] = numbers
        if self._digits and np.nanmax(spread) > 2.0**53:
            return self._words()
        return spread.take(self._codes)

    def _words(self) -> pd.Series:
        missing = MISSING if self._digits else _EMPTY
        words = pd.Series([np.nan if text in missing else text for text in [*self._texts, ""]])
        return words.take(self._codes).reset_index(drop=True)

    def _doubt_missing_words(self) -> None:
        doubtful = _MISSING_WORDS.intersection(self._texts)
        if all(map(_COUNTRY_CODE.fullmatch, self._present)):
            doubtful -= {"NA"}
        if doubtful and not self._digits and not any(map(is_number, self._present[:20])):
            word = min(doubtful)
            rows = np.isin(self._codes, np.flatnonzero(np.array(self._texts, object) == word))
            warn(
                f"Column {shown(self.name)} of {self._options.name} holds {shown(word)} in "
                f"{counted(int(rows.sum()), 'row')}, which is kept as text. If it means missing, "
                f"pass na_values={shown(word)}; if not, list the column in id_columns=."
            )


def _is_code(text: str) -> bool:
    """Whether a number would lose leading zeros or last digits of ``text``."""
    return text.isdecimal() and (len(text) > 18 or _PADDED.fullmatch(text) is not None)


def convert_columns(
    columns: Mapping[int, TextColumn], proven: set[str], point_by_default: bool
) -> dict[int, Any]:
    """Each column's values. ``proven`` are decimal marks found elsewhere in the file."""
    marks = proven | settled_marks(column.marks for column in columns.values())
    return {at: column.convert(marks, point_by_default) for at, column in columns.items()}
