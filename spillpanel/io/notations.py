"""Numbers that are written with something extra: a status flag, brackets, or a sign at the end."""

import re
from collections.abc import Callable
from typing import NamedTuple

# Eurostat's flags, such as b for a break, e for an estimate and p for provisional.
_FLAGGED = re.compile(r"(.*[0-9:]) [bcdefnprsuz]{1,4}")
_DEBIT = re.compile(r"\(([0-9.,][^()]*)\)|([0-9.,][^-]*)-")
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF0B, 0xFF1B)}


class Notation(NamedTuple):
    """How to make a cell ``plain``, and the words of the warning, if that is a guess."""

    plain: Callable[[str], str]
    noun: str | None = None
    treatment: str | None = None


def without_flag(text: str) -> str:
    found = _FLAGGED.fullmatch(text)
    return found[1] if found else text


def _with_minus(text: str) -> str:
    found = _DEBIT.fullmatch(text)
    return f"-{found[1] or found[2]}" if found else text


def _narrow(text: str) -> str:
    return text.translate(_FULL_WIDTH)


DEBITS = Notation(_with_minus, "number", "read as negative, as in accounts")
NOTATIONS = (
    Notation(_narrow),
    Notation(without_flag, "flagged value", "read without the flags"),
    DEBITS,
)


def plain_spelling(text: str) -> str:
    """``text`` without any of these notations."""
    if text[-1:].isascii() and text[-1:].isdigit():
        return text
    for notation in NOTATIONS:
        text = notation.plain(text)
    return text
