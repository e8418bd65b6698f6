"""Read a table from a file, in whichever format it is."""

import io
import os
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from spillpanel.errors import SpillpanelError, import_extra, shown
from spillpanel.io.decoding import as_path, load
from spillpanel.io.delimited import read_delimited
from spillpanel.io.read_options import ReadOptions, as_texts, refuse_given
from spillpanel.io.workbooks import read_workbook

_WORKBOOK_STARTS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_LAYOUT_OPTIONS = ("sep", "encoding", "decimal", "header", "footer", "sheet")
# Years are best as they are, and Stata's 52 weeks a year are evenly spaced only as numbers.
_DATE_FORMATS = ("%tc", "%td", "%d", "%tm", "%tq", "%th")
_Reader = Callable[[bytes, ReadOptions], pd.DataFrame]


def read_table(
    path: str | os.PathLike[str],
    *,
    sep: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    header: int | None = None,
    footer: int | None = None,
    sheet: str | None = None,
    id_columns: str | Sequence[str] = (),
    na_values: Any = (),
    value_labels: bool = True,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, Stata or Parquet file. Nothing in it is ever evaluated.

    The layout is found from the file. Where it leaves doubt, a message names the option to set.

    Parameters
    ----------
    path : str or Path
        A local file, which may be packed as gzip, bzip2, xz or zip.
    sep, encoding : str, optional
        For text, the character between fields (``" "`` for any spaces) and the encoding.
    decimal : {None, ".", ","}
        The decimal mark. The other one groups thousands.
    header : int, optional
        The line of the column names, counted from 1.
    footer : int, optional
        How many rows to leave out at the end, not counting empty ones.
    sheet : str, optional
        The name of a workbook's sheet.
    id_columns : str or list of str
        Columns of ids: integers if all are plain whole numbers, and otherwise text as written.
    na_values : value or list
        More spellings of a missing value, such as ``-99``.
    value_labels : bool
        Give a Stata column as its labels if every value has one, except for a 0/1 column.

    Returns
    -------
    DataFrame
        The table, without the titles above it and the notes below it.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import spillpanel as spp
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "gdp.csv")
    ...     _ = path.write_text("Output\\n\\ncountry;gdp\\nNA;1.234,5\\nZA;.\\n")
    ...     spp.read_table(path)
      country     gdp
    0      NA  1234.5
    1      ZA     NaN
    """
    file = as_path(path)
    ids = as_texts(id_columns)
    missing = as_texts(na_values)
    options = ReadOptions(
        shown(file.name), sep, encoding, decimal, header, footer, sheet, ids, missing, value_labels
    )
    content, suffix = load(file)
    if content.startswith(b"<stata_dta>") or suffix == ".dta":
        return _read_binary("Stata", _read_stata, content, options, unused=_LAYOUT_OPTIONS)
    if content.startswith(b"PAR1\x15") or suffix in (".parquet", ".pq"):
        return _read_binary("Parquet", _read_parquet, content, options, unused=_LAYOUT_OPTIONS)
    if content.startswith(_WORKBOOK_STARTS):
        return _read_binary("Excel", read_workbook, content, options, unused=("sep", "encoding"))
    refuse_given({"sheet": sheet}, f"text files like {options.name}")
    return read_delimited(content, options)


def _read_binary(
    kind: str, reader: _Reader, content: bytes, options: ReadOptions, unused: Sequence[str]
) -> pd.DataFrame:
    given = {name: getattr(options, name) for name in unused}
    refuse_given(given, f"{kind} files like {options.name}")
    try:
        return reader(content, options)
    except (SpillpanelError, ImportError, MemoryError):
        raise
    except Exception as error:  # on a damaged file, these libraries raise errors of every kind
        raise SpillpanelError(
            f"Cannot read {options.name} in the {kind} format ({error}). Save it again."
        ) from error


def _read_parquet(content: bytes, options: ReadOptions) -> pd.DataFrame:
    import_extra("pyarrow", "files")
    frame = pd.read_parquet(io.BytesIO(content), engine="pyarrow")
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return _with_missing(frame.reset_index(named) if named else frame, options)


def _read_stata(content: bytes, options: ReadOptions) -> pd.DataFrame:
    with pd.read_stata(io.BytesIO(content), iterator=True) as reader:
        frame = reader.read(convert_dates=False, convert_categoricals=False)
        labels = reader.value_labels()
        titles = {name: text for name, text in reader.variable_labels().items() if text}
        # pandas has no public way to a column's display format or to the name of its labels.
        formats = dict(zip(frame.columns, reader._fmtlist, strict=True))
        label_names = dict(zip(frame.columns, reader._lbllist, strict=True))
    frame = _with_missing(frame, options)
    dated = [name for name, form in formats.items() if form.startswith(_DATE_FORMATS)]
    if dated:
        frame[dated] = pd.read_stata(io.BytesIO(content), columns=dated, convert_categoricals=False)
    for name in frame.columns.difference(dated):
        values = frame[name]
        if values.dtype.kind == "O":
            frame[name] = values.mask(values == "")
        elif values.dtype.kind == "i":
            frame[name] = values.astype(np.int64)  # a byte would overflow in a formula
        if options.value_labels and label_names[name] in labels:
            frame[name] = _labelled(frame[name], labels[label_names[name]], options.holds_ids(name))
    if titles:
        frame.attrs["variable_labels"] = titles
    return frame


def _labelled(values: pd.Series, labels: dict[Any, str], is_id: bool) -> Any:
    codes = sorted(values.dropna().unique())
    names = [labels.get(code) for code in codes]
    is_dummy = set(codes) <= {0, 1} and not is_id
    if is_dummy or None in names or len(set(names)) < len(names):
        return values
    return pd.Categorical.from_codes(pd.Index(codes).get_indexer(values), names)


def _with_missing(frame: pd.DataFrame, options: ReadOptions) -> pd.DataFrame:
    if not options.na_values:
        return frame
    numbers = pd.to_numeric(pd.Series(options.na_values), errors="coerce").dropna()
    return frame.mask(frame.isin([*options.na_values, *numbers]))
