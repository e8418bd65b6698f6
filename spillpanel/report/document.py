"""The one writer: whatever is made of layouts prints and saves through this class."""

from __future__ import annotations

import os
import shutil
import uuid
from collections.abc import Callable, Sequence
from pathlib import Path

from spillpanel.errors import SpillpanelError, listed
from spillpanel.report import html, latex, text
from spillpanel.report.layout import Layout


class Document:
    """One or more tables, and remarks under them."""

    def __init__(self, layouts: Sequence[Layout], remarks: Sequence[str] = ()) -> None:
        self._layouts, self._remarks = tuple(layouts), tuple(remarks)

    def to_text(self) -> str:
        """Plain text, for a terminal or a log."""
        tables = [text.to_text(layout) for layout in self._layouts]
        remarks = "\n".join(text.wrap(remark, 100) for remark in self._remarks)
        return "\n\n".join(filter(None, [*tables, remarks]))

    def to_markdown(self) -> str:
        """Markdown pipe tables."""
        tables = map(text.to_markdown, self._layouts)
        return "\n\n".join([*tables, *map(text.escape_markdown, self._remarks)])

    def to_html(self) -> str:
        """An HTML fragment."""
        remarks = (f"<p>{html.escape_html(remark)}</p>" for remark in self._remarks)
        return "\n".join([*map(html.to_html, self._layouts), *remarks])

    def to_latex(self) -> str:
        """LaTeX that needs the booktabs package."""
        floating = len(self._layouts) == 1
        tables = (latex.to_latex(layout, floating) for layout in self._layouts)
        return "\n\n".join([*tables, *map(latex.escape_latex, self._remarks)])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a ``.tex``, ``.html``, ``.md`` or ``.txt`` file, whole or not at all."""
        page = '<!DOCTYPE html>\n<meta charset="utf-8">\n'
        writers: dict[str, Callable[[], str]] = {
            ".tex": self.to_latex,
            ".html": lambda: page + self.to_html(),
            ".md": self.to_markdown,
            ".txt": self.to_text,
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
        write_whole(path, (writers[suffix]() + "\n").encode())

    def __str__(self) -> str:
        return self.to_text()

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return self.to_html()


def write_whole(path: str | os.PathLike[str], content: bytes) -> None:
    """Replace a file in one step, so that a failure leaves the old one as it was."""
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise SpillpanelError(f"The folder {str(target.parent)!r} does not exist. Create it first.")
    if target.is_dir():
        raise SpillpanelError(f"{str(target)!r} is a folder. Give the name of a file.")
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        draft.write_bytes(content)
        if target.is_file():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)
