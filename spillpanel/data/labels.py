"""Turn ids into integer codes, and match ids that are spelled in different ways."""

import re
from typing import Any

import numpy as np
import pandas as pd

from spillpanel.data.frames import refuse_rows
from spillpanel.data.similar import similar_doubts
from spillpanel.data.value_labels import codes_of, with_codes
from spillpanel.errors import SpillpanelError, counted, shown, warn

_WHOLE_NUMBER = re.compile(r"^(-?)0*(0|[1-9]\d*)(?:\.0*)?$")
_LARGEST_EXACT_FLOAT = 2.0**53


def encode(values: Any) -> tuple[np.ndarray, pd.Index]:
    """Codes into the sorted distinct values; a missing value gets -1."""
    dtype = values.dtype
    if isinstance(dtype, np.dtype) and dtype.kind == "i" and len(values):
        numbers = np.asarray(values)
        low = int(numbers.min())
        high = int(numbers.max())
        if high - low < 4 * len(numbers):
            # A look-up table is several times faster than hashing.
            codes = np.subtract(numbers, low, dtype=np.intp)
            seen = np.zeros(high - low + 1, dtype=bool)
            seen[codes] = True
            if not seen.all():
                codes = (np.cumsum(seen) - 1).take(codes)
            return codes, pd.Index(np.flatnonzero(seen) + low)
    if type(values) is pd.arrays.NumpyExtensionArray:
        values = np.asarray(values)  # pandas 2 warns about the wrapper
    codes, distinct = pd.factorize(values)
    labels = pd.Index(distinct, tupleize_cols=False)
    if isinstance(labels, pd.CategoricalIndex):
        labels = labels.astype(labels.categories.dtype)
    try:
        order = labels.argsort()
    except TypeError:
        order = labels.map(repr).argsort()
    ranks = np.full(len(order) + 1, -1)
    ranks[order] = np.arange(len(order))
    return ranks.take(codes), labels[order]


def encode_ids(values: pd.Series, role: str) -> tuple[np.ndarray, pd.Index]:
    """Encode a column in which every row needs a value."""
    try:
        codes, labels = encode(values)
    except TypeError as error:
        raise SpillpanelError(f"The {role} must hold numbers, text or dates ({error}).") from None
    missing = codes < 0
    if labels.dtype.kind in "OU":
        # Stata and many CSV files write a missing id as empty text.
        missing |= np.isin(codes, np.flatnonzero(labels.isin(["", " "])))
    refuse_rows(missing, values.index, f"The {role} is missing", "Fill or drop those rows.")
    if labels.dtype.kind == "f" and len(labels):
        limit = 2.0**24 if labels.dtype.itemsize == 4 else _LARGEST_EXACT_FLOAT
        if abs(labels).max() >= limit:
            raise SpillpanelError(
                f"The {role} holds floats as large as {abs(labels).max():g}, which cannot keep "
                "every digit of an id. Read the column as text or as integers."
            )
    return codes, with_codes(labels, values)


def combine_codes(parts: list[np.ndarray]) -> np.ndarray:
    """One code for each combination of several codes; -1 where any of them is."""
    combined = parts[0]
    for part in parts[1:]:
        valid = (combined >= 0) & (part >= 0)
        pairs = combined[valid] * (part.max() + 1) + part[valid]
        combined = np.full(len(part), -1)
        combined[valid] = encode(pairs)[0]
    return combined


def encode_units(values: pd.Series, role: str) -> tuple[np.ndarray, pd.Index]:
    """Encode a column in which every row needs an id, and every id one spelling."""
    codes, labels = encode_ids(values, role)
    refuse_two_spellings(labels, role)
    return codes, labels


def check_one_spelling(labels: pd.Index, role: str) -> None:
    """Refuse ids that are surely one, and warn of those that are nearly equal."""
    warn(*spelling_doubts(labels, role))


def spelling_doubts(labels: pd.Index, role: str) -> list[str]:
    """The same, for a caller that keeps its doubts for a summary."""
    refuse_two_spellings(labels, role)
    return similar_doubts(labels, role)


def refuse_two_spellings(labels: pd.Index, role: str) -> None:
    """Refuse ids that differ only in surrounding spaces or in type, like ``7`` and ``" 7"``."""
    if labels.dtype.kind != "O":
        return
    texts = _as_text(labels)
    if texts.has_duplicates:
        first, second = labels[texts == texts[texts.duplicated()][0]][:2]
        raise SpillpanelError(
            f"The {role} spells {counted(int(texts.duplicated().sum()), 'id')} in more than one "
            f"way, such as {shown(first)} and {shown(second)}. Give each id one spelling."
        )


def is_among(values: pd.Index | pd.Series, others: pd.Index | pd.Series) -> np.ndarray:
    """``values.isin(others)``, which for Arrow's text takes ten microseconds for each other."""
    if isinstance(values.dtype, pd.StringDtype):
        return np.asarray(values.astype(object).isin(others.to_numpy(object)))
    return np.asarray(values.isin(others))


def match(ids: pd.Index, known: pd.Index, ids_role: str, known_role: str) -> np.ndarray:
    """Each id's position in ``known``, or -1.

    Ids without an exact match are compared again without surrounding spaces, leading zeros
    and a trailing ``.0``. That second look must be one to one. If nothing matches, and one side
    holds Stata's value labels, their codes are compared instead.
    """
    positions = _match_spellings(ids, known, ids_role, known_role)
    if (positions >= 0).any():
        return positions
    codes = codes_of(ids)
    known_codes = codes_of(known)
    # Two sets of labels with nothing in common name different things, whatever their codes.
    if codes is not None and known_codes is None:
        return _match_spellings(codes, known, ids_role, known_role)
    if codes is None and known_codes is not None:
        return _match_spellings(ids, known_codes, ids_role, known_role)
    return positions


def _match_spellings(ids: pd.Index, known: pd.Index, ids_role: str, known_role: str) -> np.ndarray:
    if ids.equals(known):
        return np.arange(len(ids))
    positions = known.get_indexer(ids)
    loose = np.flatnonzero(positions < 0)
    if not len(loose) or (ids.dtype.kind in "iuf" and known.dtype.kind in "iuf"):
        return positions

    def ambiguous(spellings: str) -> SpillpanelError:
        return SpillpanelError(f"Ids are ambiguous: {spellings}. Spell each id one way in both.")

    keys = _plain(known)
    wanted = _plain(ids[loose])
    repeated = keys.duplicated(keep=False)
    unclear = wanted.isin(keys[repeated])
    if unclear.any():
        first, second = known[keys == wanted[unclear][0]][:2]
        raise ambiguous(
            f"{shown(ids[loose[unclear][0]])} in {ids_role} could be {shown(first)} or "
            f"{shown(second)} in {known_role}"
        )
    single = np.append(np.flatnonzero(~repeated), -1)
    positions[loose] = single[keys[~repeated].get_indexer(wanted)]
    uses = np.bincount(positions[positions >= 0], minlength=1)
    if uses.max() > 1:
        first, second = ids[positions == uses.argmax()][:2]
        raise ambiguous(
            f"{shown(first)} and {shown(second)} in {ids_role} could both be "
            f"{shown(known[uses.argmax()])} in {known_role}"
        )
    return positions


def _as_text(labels: pd.Index) -> pd.Index:
    return pd.Index(list(map(str.strip, map(str, labels.tolist()))), dtype=object)


def _plain(labels: pd.Index) -> pd.Index:
    return _as_text(labels).str.replace(_WHOLE_NUMBER, r"\1\2", regex=True)
