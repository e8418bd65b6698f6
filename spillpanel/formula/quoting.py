"""Carry backticked names through parsers as plain identifiers.

formulaic's own handling corrupts neighbouring names and fails on Python keywords.
"""

from __future__ import annotations

import re

_STRING_OR_BACKTICKS = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|`([^`]+)`""")
_ENCODED = re.compile(r"_quoted_([0-9a-f]+)_")


def quote(name: str) -> str:
    return f"_quoted_{name.encode().hex()}_"


def hide_backticks(text: str) -> str:
    return _STRING_OR_BACKTICKS.sub(lambda found: quote(found[1]) if found[1] else found[0], text)


def unquote(text: str, mark: str = "") -> str:
    """Restore the hidden names in ``text``, between two ``mark``s."""
    return _ENCODED.sub(lambda found: mark + bytes.fromhex(found[1]).decode() + mark, text)
