"""Carry backticked names through parsers as plain identifiers.

formulaic's own handling corrupts neighbouring names and fails on Python keywords.
"""

import re
import unicodedata
from collections.abc import Collection

STRING = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
_TOKEN = re.compile(rf"{STRING}|`([^`]+)`|(\w+)")
_MARK = re.compile(rf"{STRING}|`[^`]*`|[()\[\]{{}},:~]")
_ENCODED = re.compile(r"_(quoted|bare)_([0-9a-f]+)_")


def quote(name: str, kind: str = "quoted") -> str:
    return f"_{kind}_{name.encode().hex()}_"


def hide_backticks(text: str, reserved: Collection[str] = ()) -> str:
    """Hide the backticked names, and the ``reserved`` ones that a parser uses itself."""

    def hide(found: re.Match[str]) -> str:
        if found[1]:
            return quote(found[1])
        # Python's parser would respell some letters, such as a micro sign as a mu.
        if found[2] and (found[2] in reserved or not unicodedata.is_normalized("NFKC", found[2])):
            return quote(found[2], "bare")
        return found[0]

    return _TOKEN.sub(hide, text)


def unquote(text: str, mark: str = "") -> str:
    """Restore the hidden names in ``text``, those that had backticks between two ``mark``s."""

    def restore(found: re.Match[str]) -> str:
        around = mark if found[1] == "quoted" else ""
        try:
            return around + bytes.fromhex(found[2]).decode() + around
        except ValueError:  # a name of the user's that only looks hidden
            return found[0]

    return _ENCODED.sub(restore, text)


def split_outside(text: str, separator: str) -> list[str]:
    """At each separator outside quotes and brackets."""
    pieces = []
    depth = start = 0
    for found in _MARK.finditer(text):
        if found[0] in "([{":
            depth += 1
        elif found[0] in ")]}":
            depth -= 1
        elif found[0] == separator and not depth:
            pieces.append(text[start : found.start()])
            start = found.end()
    return [*pieces, text[start:]]
