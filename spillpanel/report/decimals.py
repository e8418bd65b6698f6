"""What each format needs to line a column's numbers up on their decimal points."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

from spillpanel.report.layout import Cell, Layout, Row

# No leading zeros and no more digits than a float holds: such text is an identifier.
_FIGURE = re.compile(
    r"(\(?)(-?(?:0|[1-9]\d{0,14}|[1-9]\d{0,2}(?:,\d{3}){1,4}))(\.\d+)?(e[+-]\d+)?(\)?)", re.ASCII
)


@dataclass(frozen=True)
class Figure:
    """A cell that holds one number, in the parts in which it is written."""

    opening: str
    whole: str
    fraction: str
    exponent: str
    closing: str
    stars: str

    @property
    def bare(self) -> str:
        return self.whole.replace(",", "") + self.fraction + self.exponent

    @property
    def left(self) -> str:
        return self.opening + self.whole

    @property
    def right(self) -> str:
        return self.fraction + self.closing + self.stars


@dataclass(frozen=True)
class Padding:
    """Characters whose width, left blank around ``figure``, puts its point under the others'.

    ``left_size``, ``fraction_size`` and ``suffix_size`` count the characters of the column's
    longest parts, the suffix being a closing parenthesis and stars.
    """

    figure: Figure
    before: str
    after: str
    stars: str
    left_size: int
    fraction_size: int
    suffix_size: int
    right_size: int


def read_figure(cell: Cell) -> Figure | None:
    """None unless the cell is one number. Text counts only if it is plainly a number."""
    found = _FIGURE.fullmatch(cell.text)
    if not found or (not cell.number and (found[1] or found[4] or found[5])):
        return None
    opening, whole, fraction, exponent, closing = found.groups("")
    return Figure(opening, whole, fraction, exponent, closing, cell.stars)


def padded_body(layout: Layout) -> list[tuple[Row, list[Padding | None]]]:
    """Each row with its cells' paddings; None for a cell that follows its column's alignment."""
    grid: list[list[Padding | None]] = [[None] * len(layout.align) for _ in layout.body]
    for column, letter in enumerate(layout.align):
        figures = {
            at: figure
            for at, row in enumerate(layout.body)
            if letter != "l"
            and not row.heading
            and (figure := read_figure(row.cells[column]))
            and not figure.exponent
            # Counts under centred estimates would push them all to one side.
            and (row.cells[column].number or letter == "r")
        }
        for at, padding in zip(figures, _pad(list(figures.values()), letter), strict=True):
            grid[at][column] = padding
    return list(zip(layout.body, grid, strict=True))


def _pad(figures: list[Figure], letter: str) -> list[Padding]:
    befores = _missing(f.left if letter == "c" else "" for f in figures)
    afters = _missing(f.fraction + f.closing for f in figures)
    stars = _missing(f.stars for f in figures)
    parts = [(f.left, f.fraction, f.closing + f.stars, f.right) for f in figures]
    sizes = [max(map(len, texts)) for texts in zip(*parts, strict=True)]
    return [Padding(*own, *sizes) for own in zip(figures, befores, afters, stars, strict=True)]


def _missing(texts: Iterable[str]) -> list[str]:
    """What each text lacks of the others' characters. All digits are equally wide."""
    counts = [Counter(re.sub(r"\d", "0", text)) for text in texts]
    most: Counter[str] = Counter()
    for count in counts:
        most |= count
    return ["".join(sorted((most - count).elements())) for count in counts]
