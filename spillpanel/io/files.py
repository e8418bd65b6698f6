"""Read a table from a file, in whichever format it is."""

import io
import os
from collections.abc import Callable, Sequence
from typing import Any

import pandas as pd

from spillpanel.errors import SpillpanelError, import_extra, shown
from spillpanel.io.decoding import as_path, is_packed, load
from spillpanel.io.delimited import read_delimited
from spillpanel.io.missing import needs_integers, with_missing
from spillpanel.io.read_options import ReadOptions, as_texts, refuse_given
from spillpanel.io.stata import read_stata
from spillpanel.io.workbooks import read_workbook

_WORKBOOK_STARTS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_LAYOUT_OPTIONS = ("sep", "encoding", "decimal", "header", "footer", "sheet")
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
        The codes are kept in ``frame.attrs["value_codes"]``.

    Returns
    -------
    DataFrame
        The table, without the titles above it and the notes below it.

    Notes
    -----
    - UTF-8 and UTF-16 are recognised. Other text is read as Western European, with a warning.
    - A title above the names, empty rows, and sheets with only lines of text are skipped. Spaces
      around names and values are removed, and letter case is kept.
    - A line with too many fields is refused. One with too few is padded, with a warning.
    - Eurostat's ``12.3 p`` and ``: c`` are 12.3 and missing. Among numbers without a minus sign,
      ``(12)`` and ``12-`` are negative. Both readings warn, and ``id_columns`` keeps the text.
    - Whole numbers too long for a float keep every digit beside missing values: as text, or from
      Parquet as ``Int64``. Excel's text cells stay text where numbers would merge them.
    - In ``.xlsx``, each merged cell gets the value. A formula gives the value that Excel stored,
      and without one is missing, with a warning.
    - Stata's dates are dates, but its years and weeks stay whole numbers.
    - The codes behind Stata's labels are used where the labels are no periods, or match none of a
      network's ids. pandas drops ``attrs`` in most merges; ``value_labels=False`` gives the codes
      alone.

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
        return _read_binary("Stata", read_stata, content, options, unused=_LAYOUT_OPTIONS)
    if content.startswith(b"PAR1\x15") or suffix in (".parquet", ".pq"):
        return _read_binary("Parquet", _read_parquet, content, options, unused=_LAYOUT_OPTIONS)
    if content.startswith(_WORKBOOK_STARTS):
        return _read_binary("Excel", read_workbook, content, options, unused=("sep", "encoding"))
    refuse_given({"sheet": sheet}, f"text files like {options.name}")
    is_plain = file.is_file() and not is_packed(file)
    return with_missing(read_delimited(content, options, file if is_plain else None), options)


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
    parquet = import_extra("pyarrow.parquet", "files")
    frame = pd.read_parquet(io.BytesIO(content), engine="pyarrow")
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = frame.reset_index(named) if named else frame
    # pandas turns integers with a gap into floats, which lose the last digits of long ids.
    stored = parquet.ParquetFile(io.BytesIO(content))
    for field in stored.schema_arrow:
        widened = field.name in frame.columns and frame[field.name].dtype.kind == "f"
        if widened and str(field.type).endswith("int64") and needs_integers(frame[field.name]):
            exact = stored.read([field.name]).column(0).to_pylist()
            frame[field.name] = pd.array(exact, "Int64" if field.type == "int64" else "UInt64")
    return with_missing(frame, options)
