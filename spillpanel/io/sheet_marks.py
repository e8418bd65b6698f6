"""What pandas does not tell of an .xlsx sheet: merged cells, and formulas without a value."""

import io
import re
from typing import Any, NamedTuple
from xml.etree import ElementTree

_MERGED = re.compile(rb"""mergeCell\s[^<>]*ref=["']([A-Z]+\d+:[A-Z]+\d+)["']""")
_FORMULA = re.compile(rb"<(\w+:)?f[\s/>]")


class Area(NamedTuple):
    """Rows and columns, counted from 0."""

    rows: slice
    columns: slice


class SheetMarks(NamedTuple):
    """The ``merged`` areas, and the row and column of each formula that was never calculated."""

    merged: list[Area]
    uncalculated: list[tuple[int, int]]


def read_marks(sheet: Any) -> SheetMarks:
    """The marks of one of openpyxl's read-only sheets."""
    from openpyxl.utils.cell import coordinate_to_tuple, range_boundaries

    # In public, openpyxl gives these only after loading all cells again, several times slower.
    with sheet._get_source() as source:
        xml = source.read()
    marks = SheetMarks([], [])
    for reference in _MERGED.findall(xml):
        left, top, right, bottom = range_boundaries(reference.decode())
        marks.merged.append(Area(slice(top - 1, bottom), slice(left - 1, right)))
    if _FORMULA.search(xml):
        for _, element in ElementTree.iterparse(io.BytesIO(xml)):
            tag = element.tag.rpartition("}")[2]
            if tag == "c" and element.get("r") and _lacks_value(element):
                row, column = coordinate_to_tuple(element.attrib["r"])
                marks.uncalculated.append((row - 1, column - 1))
            elif tag == "row":
                element.clear()
    return marks


def _lacks_value(cell: ElementTree.Element) -> bool:
    # The type "str" marks a formula that was calculated, and gave text, which may be empty.
    return cell.find("{*}f") is not None and not cell.findtext("{*}v") and cell.get("t") != "str"
