"""Each format is read back by the program or library that users would open it with."""

import csv
import io
import shutil
import subprocess
import sys
import unicodedata
from xml.etree import ElementTree

import docx
import numpy as np
import openpyxl
import pandas as pd
import pytest
import typst
from doubts import Doubt, may_warn
from families import FAMILIES, fitted

import spillpanel as spp

AWKWARD = r"a_b % & # ^ ~ $ { } < > \ | * -- @x // β"
FORMULAS = ["=1+1", "+A1", "-A1", "@SUM(A1)", " =A1", "\t=A1", "#N/A"]
CONTROLS = "a\x00b\x0bc\x1bd\ne\ud800f\uffffg"
SUFFIXES = ["tex", "typ", "html", "md", "txt", "csv", "docx", "xlsx"]
needs_poppler = pytest.mark.skipif(not shutil.which("pdftotext"), reason="needs pdftotext")
needs_latex = pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")

# Saving a table repeats its fits' warnings.
repeats_warnings = may_warn(Doubt.WEAK, Doubt.SHARED_SHOCKS)


def grouped(**options):
    results = [fitted("regress"), fitted("peers"), fitted("peers")]
    return spp.regression_table(results, column_groups=[None, "Peers", "Peers"], **options)


def every_kind():
    """Awkward text in every place, a system's panels, grouped heads, and each family's summary."""
    awkward = spp.regression_table(
        {"[1]": fitted("regress"), "*": fitted("peers")},
        column_groups=[AWKWARD] * 2,
        labels={"INC": AWKWARD, "HOVAL": '[z] "año"', "Intercept": CONTROLS},
        extra_rows={"- tiny": [-1e-12, np.inf]},
        below="ci",
        caption=AWKWARD,
        label="tab:a_b",
        notes=[AWKWARD, CONTROLS],
    )
    system = spp.regression_table([fitted("system")] * 2, column_groups=["Left", "Right"])
    series = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 3)), columns=list("abc"))
    results = [*map(fitted, FAMILIES), spp.Connectedness(series).fit()]
    summaries = [result.summary() for result in results]
    return [awkward, system, grouped(), fitted("panel").impacts(), *summaries]


def compile_latex(documents, folder, needs=r"\usepackage{booktabs}"):
    for at, document in enumerate(documents):
        document.save(folder / f"{at}.tex")
    body = "".join(rf"\input{{{at}}}\clearpage" for at in range(len(documents)))
    preamble = rf"\documentclass{{article}}{needs}\textwidth=6.5in\oddsidemargin=0in"
    (folder / "paper.tex").write_text(rf"{preamble}\begin{{document}}{body}\end{{document}}")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "paper.tex"]
    run = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
    assert run.returncode == 0, run.stdout[-2000:]
    assert "Overfull" not in run.stdout
    return folder / "paper.pdf"


def compile_typst(documents, folder):
    for at, document in enumerate(documents):
        document.save(folder / f"{at}.typ")
    body = (f'#include "{at}.typ"' for at in range(len(documents)))
    (folder / "paper.typ").write_text("\n#pagebreak()\n".join(body))
    typst.compile(str(folder / "paper.typ"), str(folder / "paper.pdf"), ignore_system_fonts=True)
    return folder / "paper.pdf"


def read_pdf(path, *options):
    return subprocess.check_output(["pdftotext", *options, path, "-"], encoding="utf-8")


COMPILERS = [pytest.param(compile_latex, marks=needs_latex), compile_typst]


@needs_poppler
@pytest.mark.parametrize("compiled", COMPILERS)
@repeats_warnings
def test_every_kind_of_document_compiles(compiled, tmp_path):
    text = " ".join(read_pdf(compiled(every_kind(), tmp_path), "-layout").split())
    assert text.count("{ } < > \\ | * -- @x // β") >= 3
    for part in ("PanelB:airports", "abcdefg", "Peers"):
        assert part in text.replace(" ", "")
    for family in FAMILIES:
        assert f"{abs(fitted(family).params.iloc[0]):.4f}" in text


@needs_poppler
@pytest.mark.parametrize("compiled", COMPILERS)
def test_decimal_points_line_up_on_the_page(compiled, tmp_path):
    values = [[7.5], [-7.5], [123.5], [-4321.5]]
    rows = {f"Row {at}": value for at, value in enumerate(values)}
    table = spp.regression_table(fitted("regress"), extra_rows=rows)
    page = ElementTree.fromstring(read_pdf(compiled([table], tmp_path), "-bbox"))
    words = [word for word in page.iter() if word.tag.endswith("word")]
    ends = [float(word.get("xMax")) for word in words if word.text.endswith(".500")]
    assert len(ends) == 4
    assert np.ptp(ends) < 0.05
    # A starred estimate starts where a plain number with the same whole part does.
    starts = [float(w.get("xMin")) for w in words if w.text.startswith(("\u22121.", "\u22127."))]
    assert len(starts) == 2
    assert np.ptp(starts) < 0.05


def wide(layout, terms, columns=8):
    rng = np.random.default_rng(0)
    names = [f"v{at}" for at in range(terms)]
    data = pd.DataFrame(rng.normal(size=(200, terms + 1)), columns=["y", *names])
    result = spp.regress(f"y ~ {' + '.join(names)}", data.eval("y = y - 120 * v0"))
    labels = {"y": "Real income per head, in logs", "v0": "[Adults] with a degree, " * 3 + AWKWARD}
    return spp.regression_table(
        [result] * columns,
        labels=labels,
        column_groups=["Groupname"] * 2 + [None] * (columns - 2),
        caption="Śląskie",
        notes="Endnote",
        layout=layout,
    )


@needs_poppler
@pytest.mark.parametrize("compiled", COMPILERS)
@pytest.mark.parametrize(("layout", "terms"), [("fit", 4), ("long", 50), ("landscape", 20)])
def test_a_layout_stays_on_its_pages(compiled, layout, terms, tmp_path):
    table = wide(layout, terms)
    # With no package but those that the first line names. An overfull line fails.
    needs = [table.to_latex().splitlines()[0].removeprefix("% Needs ")]
    path = compiled([table], tmp_path, *needs if compiled is compile_latex else ())
    text = read_pdf(path, "-raw")
    pages = [page for page in text.split("\f") if "(0." in page]
    assert (len(pages) == 1) == (layout == "fit")
    assert all("Groupname" in page and "(8)" in page for page in pages)
    assert "Endnote" in text
    assert "".join(pages).count("(0.") == 8 * (terms + 1)
    boxes = ElementTree.fromstring(read_pdf(path, "-bbox"))
    errors = [word for word in boxes.iter() if (word.text or "").startswith("(0.")]
    right = max(float(word.get("xMax")) for word in errors)
    assert 550 < right < 780 if layout == "landscape" else 400 < right < 541


@pytest.mark.parametrize("layout", ["fit", "landscape"])
def test_a_wide_table_in_word(layout, tmp_path):
    wide(layout, 2, columns=10).save(tmp_path / "table.docx")
    document = docx.Document(tmp_path / "table.docx")
    page = document.sections[0]
    assert (page.page_width > page.page_height) == (layout == "landscape")
    width = sum(column.width.pt for column in document.tables[0].columns)
    assert width <= page.page_width.pt - page.left_margin.pt - page.right_margin.pt + 1


@needs_latex
@needs_poppler
def test_pdflatex_sets_every_character_that_the_first_line_does_not_name(tmp_path):
    blocks = [(0xA1, 0x250), (0x391, 0x3F6), (0x1E00, 0x1F00), (0x2000, 0x20AD), (0x2190, 0x22D0)]
    letters = [chr(code) for start, stop in blocks for code in range(start, stop)]

    def table(*notes):
        return spp.Table.from_frame(pd.DataFrame({"a": [1]}), notes=notes)

    settable = [letter for letter in letters if "XeLaTeX" not in table(letter).to_latex()]
    assert set("ŚąęįųðÞđőșệϕϑς₁²ⁿ≠«") <= set(settable)
    assert table("中").to_latex().splitlines()[0].endswith("a font that has 中")
    labels = ["Śląskie ϕ β₁", unicodedata.normalize("NFD", "Plzeň"), "β\u0302"]
    rest = [table(" ".join(settable[at : at + 100])) for at in range(0, len(settable), 100)]
    text = read_pdf(compile_latex([table(*labels), *rest], tmp_path))
    assert "β1" in text.replace(" ", "")


def test_groups_in_text_markdown_html_and_frames():
    table = grouped()
    _, group, rule, heads, *body = str(table).splitlines()
    assert group.strip() == "Peers"
    assert heads.index("(1)") < rule.index("-") <= heads.index("(2)")
    assert heads.index("(3)") < len(rule)
    assert len({line.index(".") for line in body[2:8]}) == 1
    assert "Peers: (2) CRIME" in table.to_markdown()
    assert r"\cmidrule(lr){3-4}" in table.to_latex()
    assert ElementTree.fromstring(table.to_html()).find(".//th[@colspan='2']/div").text == "Peers"
    assert table.to_frame()["Peers"].columns.tolist() == ["(2)", "(3)"]


def test_a_long_group_widens_its_columns():
    table = spp.regression_table([fitted("regress")] * 2, column_groups=["long " * 9 + "x", None])
    _, group, rule, heads, *_ = str(table).splitlines()
    assert len(group) == len(rule) < heads.index("(2)")


def test_bad_groups():
    for groups, message in [(["A"], "2 columns, but column_groups= has 1"), ({"A": 2}, "one text")]:
        with pytest.raises(spp.SpillpanelError, match=message):
            spp.regression_table([fitted("regress")] * 2, column_groups=groups)


def test_alignment_adds_no_text_to_html():
    table = grouped()
    rows = ElementTree.fromstring(table.to_html()).find("tbody")
    cells = [["".join(cell.itertext()) for cell in row][1:] for row in rows]
    assert cells == table.to_frame().to_numpy().tolist()


def test_word_holds_the_table(tmp_path):
    table = grouped(caption=AWKWARD, notes="Año")
    table.save(tmp_path / "table.docx")
    document = docx.Document(tmp_path / "table.docx")
    rows = document.tables[0].rows
    cells = [[cell.text.replace("\u2212", "-") for cell in row.cells] for row in rows]
    assert cells[0] == ["", "", "Peers", "Peers"]
    assert rows[0].cells[2].grid_span == 2
    assert cells[3:] == table.to_frame().reset_index().to_numpy().tolist()
    assert {AWKWARD, "Año"} <= {paragraph.text for paragraph in document.paragraphs}
    stops = [row.cells[1].paragraphs[0].paragraph_format.tab_stops[0] for row in rows[3:9]]
    assert {(stop.alignment.name, stop.position) for stop in stops} == {
        ("DECIMAL", stops[0].position)
    }


def test_excel_keeps_unrounded_numbers(tmp_path):
    result = fitted("regress")
    grouped().save(tmp_path / "table.xlsx")
    sheet = openpyxl.load_workbook(tmp_path / "table.xlsx").active
    assert sheet["C1"].value == "Peers"
    assert "C1:D1" in sheet.merged_cells
    assert sheet["A6"].value == "INC"
    assert sheet["B6"].value == pytest.approx(result.params["INC"], rel=1e-14)
    assert sheet["B7"].value == pytest.approx(result.bse["INC"], rel=1e-14)
    assert '-0.000"***"' in sheet["B6"].number_format
    assert '"("0.000")"' in sheet["B7"].number_format
    assert ("Observations", 49, 49, 49) in sheet.values


def test_csv_has_bare_numbers(tmp_path):
    result = fitted("regress")
    grouped(notes="Año").save(tmp_path / "table.csv")
    frame = pd.read_csv(tmp_path / "table.csv", header=None, keep_default_na=False)
    assert frame.iloc[0].tolist() == ["", "", "", "Peers", "", "Peers", ""]
    assert frame.iloc[5, :3].tolist() == ["INC", f"{result.params['INC']:.3f}", "***"]
    assert frame.iloc[6, 1] == f"{result.bse['INC']:.3f}"
    assert frame[0].str.startswith("Standard errors under the estimates.").any()
    assert frame.iloc[-1, 0] == "Año"
    assert ",19503" in spp.regression_table(fitted("system")).to_csv()


def test_identifiers_do_not_become_numbers(tmp_path):
    ids = ["007", "1e5", "12345678901234567890", "(1)", "1,2"]
    spp.Table.from_frame(pd.DataFrame({"id": ids})).save(tmp_path / "table.xlsx")
    sheet = openpyxl.load_workbook(tmp_path / "table.xlsx").active
    assert [cell.value for cell in sheet["B"]][1:6] == ids


@pytest.mark.parametrize("name", FORMULAS)
def test_a_name_is_never_a_formula(name, tmp_path):
    table = spp.regression_table(
        {name: fitted("regress")},
        column_groups=[name],
        labels={"INC": name, "CRIME": spp.Raw(name)},
        extra_rows={"Own": [name]},
        caption=name,
        notes=name,
    )
    table.save(tmp_path / "table.xlsx")
    sheet = openpyxl.load_workbook(tmp_path / "table.xlsx").active
    found = [cell for row in sheet for cell in row if name.strip() in str(cell.value)]
    assert [(cell.data_type, cell.value.strip()) for cell in found] == [("s", name.strip())] * 7
    texts = [t for row in csv.reader(io.StringIO(table.to_csv())) for t in row if name.strip() in t]
    assert len(texts) == 7
    assert all(text[0] in "'#" for text in texts)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_control_characters_become_spaces(suffix, tmp_path):
    path = tmp_path / f"table.{suffix}"
    table = grouped(
        labels={"INC": CONTROLS}, names=[CONTROLS, "b", "c"], caption=CONTROLS, notes=CONTROLS
    )
    table.save(path)
    if suffix == "xlsx":
        text = str(list(openpyxl.load_workbook(path).active.values))
    elif suffix == "docx":
        text = docx.Document(path).element.xml
    else:
        text = path.read_text(encoding="utf-8")
    assert text.count("a b c d e f g") == 4


@repeats_warnings
def test_every_kind_of_document_opens_in_word_and_excel(tmp_path):
    for document in every_kind():
        for suffix in ("docx", "xlsx", "csv"):
            document.save(tmp_path / f"table.{suffix}")
        tables = docx.Document(tmp_path / "table.docx").tables
        assert len(tables) == document.to_html().count("<table")
        labels = {" ".join(row.cells[0].text.split()) for table in tables for row in table.rows}
        for frame in (
            pd.read_excel(tmp_path / "table.xlsx", header=None),
            pd.read_csv(tmp_path / "table.csv", header=None),
        ):
            read = {" ".join(text.lstrip("'").split()) for text in frame[0].fillna("")}
            assert labels - {""} <= read


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_an_empty_frame_saves(suffix, tmp_path):
    spp.Table.from_frame(pd.DataFrame(columns=["a"])).save(tmp_path / f"table.{suffix}")
    assert (tmp_path / f"table.{suffix}").stat().st_size


@pytest.mark.parametrize(("suffix", "module"), [("docx", "docx"), ("xlsx", "openpyxl")])
def test_a_missing_extra_is_named_and_the_old_file_stays(suffix, module, tmp_path, monkeypatch):
    path = tmp_path / f"table.{suffix}"
    path.write_text("old")
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match="'files' extra"):
        grouped().save(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
