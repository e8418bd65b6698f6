"""From a path to a file's bytes, and from text in any encoding to UTF-8."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from spillpanel.errors import SpillpanelError, counted, listed, shown, warn

_PACKINGS: dict[bytes, Callable[[bytes], bytes]] = {
    rb"\x1f\x8b": gzip.decompress,
    rb"BZh[1-9]1AY": bz2.decompress,  # the digit is the level of compression
    rb"\xfd7zXZ": lzma.decompress,
}
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# What the bytes that are not UTF-8 mean on Western Windows, under their surrogate escapes.
_WESTERN = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}


def as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise SpillpanelError(f"Give the name of a file, not a {type(path).__name__}.")
    return Path(path).expanduser()


def load(path: Path) -> tuple[bytes, str]:
    """A file's unpacked content, and the suffix of its name inside any packing."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise SpillpanelError(f"Cannot open {shown(str(path))}: {error.strerror}.") from None
    try:
        for start, unpack in _PACKINGS.items():
            if re.match(start, content):
                return unpack(content), format_suffix(path)
        if content.startswith(b"PK\x03\x04"):
            return _unzip(content, path)
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as e:
        raise SpillpanelError(f"Cannot unpack {shown(path.name)} ({e}). Copy it again.") from None
    return content, format_suffix(path)


def is_packed(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(16)
    return any(re.match(mark, start) for mark in (*_PACKINGS, b"PK\x03\x04"))


def format_suffix(path: Path) -> str:
    """``.csv`` for both ``a.CSV`` and ``a.csv.gz``."""
    packed = path.suffix.lower() in (".gz", ".bz2", ".xz", ".zip")
    return Path(path.stem if packed else path.name).suffix.lower()


def _unzip(content: bytes, path: Path) -> tuple[bytes, str]:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        names = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n]
        if "[Content_Types].xml" in names or "mimetype" in names:
            return content, format_suffix(path)  # a workbook
        if len(names) != 1:
            raise SpillpanelError(
                f"{shown(path.name)} holds {counted(len(names), 'file')} ({listed(names, 4)}). "
                "Unpack it, and name one."
            )
        return archive.read(names[0]), format_suffix(Path(names[0]))


def as_utf8(content: bytes, encoding: str | None, name: str) -> bytes:
    """Text as UTF-8 without a byte-order mark, in lines that end in a line feed."""
    encoding = encoding or _evident_encoding(content)
    if encoding is not None:
        try:
            content = content.decode(encoding).encode()
        except (UnicodeError, LookupError, TypeError) as error:
            raise SpillpanelError(
                f"Cannot read {name} as {shown(encoding)} ({error}). Pass another encoding=."
            ) from None
    if b"\0" in content:
        line = content.count(b"\n", 0, content.index(b"\0")) + 1
        raise SpillpanelError(
            f"{name} has a NUL byte in line {line:,}, so it is damaged or is not text. The "
            "formats that can be read are CSV, TSV, Excel, Stata and Parquet."
        )
    if not content.isascii():
        content = _mended(content.removeprefix(codecs.BOM_UTF8), name)
    if b"\r" in content:
        content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return content.removesuffix(b"\x1a")  # the end-of-file mark of DOS


def _evident_encoding(content: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    even = content[0:200:2]
    odd = content[1:200:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if 2 * high.count(0) > len(high) and not low.count(0):
            return encoding
    return None


def _mended(content: bytes, name: str) -> bytes:
    try:
        content.decode()
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        before = re.split(rb"[,;\t\n]", content[max(error.start - 20, 0) : error.start])[-1]
        after = re.split(rb"[,;\t\r\n]", content[error.start : error.start + 20])[0]
        warn(
            f"{name} is not UTF-8, and is read as Western European text, which gives "
            f"{shown(_western(before + after))} in line {line:,}. Confirm with "
            "encoding='cp1252', or name another, like 'cp1250' or 'cp1251'."
        )
        return _western(content).encode()
    return content


def _western(content: bytes) -> str:
    return content.decode(errors="surrogateescape").translate(_WESTERN)
