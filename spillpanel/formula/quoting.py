"""Carry backticked names through parsers as plain identifiers.

formulaic's own handling corrupts neighbouring names and fails on Python keywords.
"""

import re
import unicodedata
from collections.abc import Collection

STRING = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
_TOKEN = re.compile(rf"{STRING}|`([^`]+)`|(\w+)")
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
        return around + bytes.fromhex(found[2]).decode() + around

    return _ENCODED.sub(restore, text)
