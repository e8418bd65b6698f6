"""Decide whether a column of text holds numbers, ids or words, and convert it."""

import re
import string
import unicodedata
from collections.abc import Collection, Iterable, Mapping
from itertools import filterfalse
from typing import Any

import numpy as np
import pandas as pd

from spillpanel.errors import SpillpanelError, counted, listed, shown, warn
from spillpanel.io.notations import DEBITS, NOTATIONS, Notation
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
        self._codes, distinct = _factorize(values.to_numpy(object))
        texts = distinct.tolist()
        texts = list(map(str.strip if "".join(texts).isascii() else tidy, texts))
        self._is_id = options.holds_ids(name)
        self._read(texts)
        # The notation that had to be removed, in how many rows, and from which cell first.
        self.rewritten: tuple[Notation, int, str] | None = None
        if self._present and not self.marks and not self._is_id:
            self._try_notations()

    def _read(self, texts: list[str]) -> None:
        if self._options.na_values:
            texts = ["" if text in self._options.na_values else text for text in texts]
        self._texts = texts
        self._present = list(filterfalse(MISSING.__contains__, texts))
        self._digits = bool(self._present) and all(map(str.isdecimal, self._present))
        has_codes = any(map(_is_code, filter(str.isdecimal, self._present)))
        no_measure = self._is_id or not self._present or has_codes
        self.marks = set() if no_measure else decimal_marks(self._present)

    def _try_notations(self) -> None:
        """Remove a notation, if that leaves nothing but numbers."""
        for notation in NOTATIONS:
            plain = filterfalse(MISSING.__contains__, map(notation.plain, self._present))
            if not all(is_number(text) and not _is_code(text) for text in plain):
                continue
            texts = list(map(notation.plain, self._texts))
            changed = np.array(texts, dtype=object) != np.array(self._texts, dtype=object)
            # Brackets around every number, or beside minus signs, mean something else.
            signed = any(text.startswith(("-", "\u2212")) for text in self._present)
            others = changed.sum() < len(self._present) or self._codes.min() < 0  # Excel's own
            if notation is DEBITS and (signed or not others):
                continue
            if changed.any():
                self.rewritten = notation, self._count_rows(changed), self._texts[changed.argmax()]
                self._read(texts)
                return

    def _count_rows(self, marked: np.ndarray) -> int:
        """How many rows have one of the ``marked`` spellings."""
        return int(np.count_nonzero(np.append(marked, False).take(self._codes)))

    def count_leading_zeros(self) -> int:
        """How many rows start with a zero and another digit."""
        starts = np.array(self._texts, dtype="U2")
        return self._count_rows((starts >= "00") & (starts <= "09"))

    def keep_apart(self, converted: Any) -> Any:
        """The ``converted`` values, or the text if numbers would merge 10.1 and 10.10."""
        numbers = np.asarray(converted)
        if not self.marks or numbers.dtype.kind not in "if" or self._options.decimal is not None:
            return converted
        if self.rewritten is not None:
            return converted
        used = np.abs(numbers) > 0  # rounding leaves both 0.00 and -0.00
        merges = len(np.unique(numbers[used])) < len(np.unique(self._codes[used]))
        return self._words() if merges else converted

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
        try:
            numbers = pd.to_numeric(np.array(plain, dtype=object))
        except (ValueError, OverflowError):  # beyond the range of floats
            return self._words(MISSING)
        if numbers.dtype == object:  # beyond that of integers
            return self._words(MISSING)
        present = np.array([text not in MISSING for text in self._texts])
        if present.all() and self._codes.min() >= 0:
            return numbers.take(self._codes)
        spread = np.full(len(present) + 1, np.nan)
        spread[:-1][present] = numbers
        if numbers.dtype.kind != "f" and np.nanmax(np.abs(spread)) >= 2.0**53:
            return self._words(MISSING)
        return spread.take(self._codes)

    def _words(self, missing: frozenset[str] = _EMPTY) -> pd.Series:
        missing = MISSING if self._digits else missing
        texts: list[Any] = self._texts
        if not missing.isdisjoint(texts):
            texts = [np.nan if text in missing else text for text in texts]
        words = pd.Series([*texts, np.nan])
        return pd.Series(words.array.take(self._codes), dtype=words.dtype, copy=False)

    def _doubt_missing_words(self) -> None:
        doubtful = _MISSING_WORDS.intersection(self._texts)
        if doubtful and all(map(_COUNTRY_CODE.fullmatch, self._present)):
            doubtful -= {"NA"}
        if doubtful and not self._digits and not any(map(is_number, self._present[:20])):
            word = min(doubtful)
            rows = self._count_rows(np.array(self._texts, object) == word)
            warn(
                f"Column {shown(self.name)} of {self._options.name} holds {shown(word)} in "
                f"{counted(rows, 'row')}, which is kept as text. If it means missing, "
                f"pass na_values={shown(word)}; if not, list the column in id_columns=."
            )


def _factorize(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A panel repeats each id in a run of rows, and one look-up a run is enough."""
    head = cells[:1000]
    if 4 * np.count_nonzero(head[1:] != head[:-1]) >= len(head):
        return pd.factorize(cells)
    starts = np.flatnonzero(np.append(True, cells[1:] != cells[:-1]))
    codes, distinct = pd.factorize(cells.take(starts))
    return np.repeat(codes, np.diff(starts, append=len(cells))), distinct


def _is_code(text: str) -> bool:
    """Whether a number would lose leading zeros or last digits of ``text``."""
    return text.isdecimal() and (len(text) > 18 or _PADDED.fullmatch(text) is not None)


def convert_columns(
    columns: Mapping[int, TextColumn], proven: set[str], point_by_default: bool, file: str
) -> dict[int, Any]:
    """Each column's values. ``proven`` are decimal marks found elsewhere in the file."""
    marks = proven | settled_marks(column.marks for column in columns.values())
    converted = {at: column.convert(marks, point_by_default) for at, column in columns.items()}
    rewritten = [
        (column.name, *column.rewritten) for column in columns.values() if column.rewritten
    ]
    for notation in NOTATIONS:
        found = [entry for entry in rewritten if entry[1] is notation]
        if found and notation.noun:
            names, _, counts, examples = zip(*found, strict=True)
            warn(
                f"{file} has {counted(sum(counts), notation.noun)} like {shown(examples[0])} in "
                f"{listed(names, 4)}, {notation.treatment}. To keep a column as text, list it in "
                "id_columns=."
            )
    return converted
