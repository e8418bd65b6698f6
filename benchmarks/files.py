"""Time read_table on large CSV files, against pandas' own reader."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from harness import measure, report, serve

import spillpanel as spp

ROWS = 1_000_000
ID_FORMS = {"integer": "{}", "text": "F{}", "padded": "{:06}"}
FOLDER = Path(tempfile.gettempdir(), "spillpanel-benchmark")


def write(ids):
    random, rows = np.random.default_rng(0), np.arange(ROWS)
    frame = pd.DataFrame(random.normal(size=(ROWS, 5)).round(6)).add_prefix("x")
    frame.loc[::7, "x4"] = np.nan
    frame.insert(0, "year", 2000 + rows % 10)
    frame.insert(0, "firm", [ID_FORMS[ids].format(firm) for firm in rows // 10])
    frame.to_csv(FOLDER / f"{ids}.csv", index=False)


def reading(reader):
    return lambda ids: lambda: len(reader(FOLDER / f"{ids}.csv"))


if __name__ == "__main__":
    serve({"read_table": reading(spp.read_table), "read_csv": reading(pd.read_csv)})
    FOLDER.mkdir(exist_ok=True)
    for ids in ID_FORMS:
        write(ids)
        ours, theirs = measure("read_table", ids=ids), measure("read_csv", ids=ids)
        report(f"Time over that of pandas, {ids} ids", ours.seconds / theirs.seconds, at_most=2.5)
        (FOLDER / f"{ids}.csv").unlink()
