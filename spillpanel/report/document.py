"""The one writer: whatever is made of layouts prints and saves through this class."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path

from spillpanel.data.storage import Record
from spillpanel.errors import SpillpanelError, listed
from spillpanel.io.writing import write_whole
from spillpanel.report import html, latex, spreadsheet, text, typst, word
from spillpanel.report.layout import Layout


class Document(Record):
    """One or more tables, and remarks under them."""

    def __init__(self, layouts: Sequence[Layout], remarks: Sequence[str] = ()) -> None:
        self._layouts = tuple(layouts)
        self._remarks = tuple(remarks)

    def to_text(self) -> str:
        """Plain text, for a terminal or a log.

        Returns
        -------
        str
            The tables, with their columns lined up by spaces.
        """
        tables = [text.to_text(layout) for layout in self._shown()]
        remarks = "\n".join(text.wrap(remark, 100) for remark in self._remarks)
        return "\n\n".join(filter(None, [*tables, remarks]))

    def to_markdown(self) -> str:
        """Markdown pipe tables.

        Returns
        -------
        str
            The tables, with captions and notes as paragraphs.
        """
        tables = map(text.to_markdown, self._shown())
        return "\n\n".join([*tables, *map(text.escape_markdown, self._remarks)])

    def to_html(self) -> str:
        """An HTML fragment.

        Returns
        -------
        str
            A ``table`` element with inline styles for each table.
        """
        remarks = (f"<p>{html.escape_html(remark)}</p>" for remark in self._remarks)
        return "\n".join([*map(html.to_html, self._shown()), *remarks])

    def to_latex(self) -> str:
        """LaTeX, whose first line names the packages that it needs: booktabs, by default.

        Returns
        -------
        str
            A ``table`` float for one table with a caption or label; else ``tabular`` material.
        """
        return latex.to_document(self._shown(paper=True), self._remarks)

    def to_typst(self) -> str:
        """Typst markup, to paste or to ``#include``.

        Returns
        -------
        str
            A ``figure`` for one table with a caption or label; else centred tables.
        """
        layouts = self._shown(paper=True)
        tables = (typst.to_typst(layout, len(layouts) == 1) for layout in layouts)
        return "\n\n".join([*tables, *(f"#{typst.content(remark)}" for remark in self._remarks)])

    def to_csv(self) -> str:
        """Comma-separated values: bare numbers, with any stars in a column of their own.

        Returns
        -------
        str
            The tables, with an empty row between them.
        """
        return spreadsheet.to_csv(self._shown(), self._remarks)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file, whole or not at all, in the format that its suffix names.

        Parameters
        ----------
        path : str or Path
            It ends in ``.tex``, ``.typ``, ``.html``, ``.md``, ``.txt``, ``.csv``, or, with the
            ``files`` extra, ``.docx`` or ``.xlsx``.
        """
        page = '<!DOCTYPE html>\n<meta charset="utf-8">\n'
        writers: dict[str, Callable[[], str | bytes]] = {
            ".tex": self.to_latex,
            ".typ": self.to_typst,
            ".html": lambda: page + self.to_html(),
            ".md": self.to_markdown,
            ".txt": self.to_text,
            # Excel needs the byte-order mark to read the file as UTF-8.
            ".csv": lambda: "\ufeff" + self.to_csv(),
            ".docx": lambda: word.to_word(self._shown(paper=True), self._remarks),
            ".xlsx": lambda: spreadsheet.to_excel(self._shown(), self._remarks),
        }
        if not isinstance(path, str | os.PathLike):
            raise SpillpanelError(
                f"save() needs a file name, not a {type(path).__name__}. For the text itself, use "
                "to_latex(), to_html(), to_markdown() or to_text()."
            )
        suffix = Path(path).suffix.lower()
        if suffix not in writers:
            raise SpillpanelError(
                f"Cannot tell the format from {os.fspath(path)!r}. End it in {listed(writers)}."
            )
        content = writers[suffix]()
        write_whole(path, content if isinstance(content, bytes) else (content + "\n").encode())

    def _shown(self, paper: bool = False) -> Sequence[Layout]:
        """The tables as they are written. LaTeX, Typst and Word are for a ``paper``."""
        return self._layouts

    def __str__(self) -> str:
        return self.to_text()

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return self.to_html()
