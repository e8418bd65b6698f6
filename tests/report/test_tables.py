import os
from xml.etree import ElementTree

import pandas as pd
import pytest
from cases import Case

import spillpanel as spp

AWKWARD = r"a_b % & # ^ ~ $ { } < > \ | *"


@pytest.fixture
def pair(case):
    return [case.fit("y ~ lag(y) + cluster_time(g)"), case.fit(instruments="levels")]


@pytest.mark.filterwarnings("ignore:The instruments are weak")
def test_models_side_by_side(pair):
    frame = spp.regression_table(pair, extra_rows={"Sample": ["all", 0.5]}).to_frame()
    second = pair[1]
    assert list(frame.columns) == ["(1)", "(2)"]
    assert frame.loc["x"].tolist() == ["", f"{second.params['x']:.3f}***"]
    assert frame.iloc[5, 1] == f"({second.bse['x']:.3f})"
    assert frame.loc["Period effects"].tolist() == ["By g", "By g"]
    assert frame.loc["Instruments"].tolist() == ["projection-b", "levels"]
    assert frame.loc["Observations"].tolist() == ["900", "900"]
    assert frame.loc["Sample"].tolist() == ["all", "0.500"]


@pytest.mark.filterwarnings("ignore:The instruments are weak")
def test_what_stands_below(result):
    low, high = result.conf_int(0.1).iloc[0]
    for below, cell, legend in [
        ("t", f"({result.tvalues.iloc[0]:.2f})", "t statistics"),
        ("p", "(0.00)", "p-values"),
        ("ci", f"[{low:.2f}, {high:.2f}]", "90% confidence intervals"),
    ]:
        table = spp.regression_table(result, below=below, alpha=0.1, digits=2)
        assert table.to_frame().iloc[1, 0] == cell
        assert legend in str(table)
    assert spp.regression_table(result, below=None).to_frame().index[1] == "netlag(y, net)"


@pytest.mark.filterwarnings("ignore:The instruments are weak")
@pytest.mark.filterwarnings("ignore:The instruments overfit")
def test_stars_follow_their_legend(case):
    result = case.fit("y ~ lag(y) + x + z1")
    pvalue = float(result.pvalues["z1"])
    table = spp.regression_table(result, stars=[pvalue * 0.99, pvalue * 1.01])
    assert table.to_frame().loc["z1"].item().count("*") == 1
    assert f"** p < {pvalue * 0.99:g}" in " ".join(str(table).split())
    assert "*" not in str(spp.regression_table(result, stars=False))


@pytest.mark.filterwarnings("ignore:The instruments are weak")
@pytest.mark.filterwarnings("ignore:The instruments overfit")
def test_keep_drop_order_and_labels(case):
    result = case.with_columns(k=case.data.z1 > 0).fit("y ~ lag(y) + netlag(y, net) + x + C(k)")

    def rows(**options):
        index = list(spp.regression_table({"A": result}, below=None, **options).to_frame().index)
        return index[: index.index("Unit effects")]

    assert rows(keep=["x", "netlag(y,net)"]) == ["x", "netlag(y, net)"]
    assert rows(drop="C(k)", order="x", labels={"x": "Size"}) == [
        "Size",
        "lag(y)",
        "netlag(y, net)",
    ]
    with pytest.raises(spp.SpillpanelError, match="Unknown coefficient 'xx'"):
        rows(keep="xx")


@pytest.mark.filterwarnings("ignore:The instruments are weak")
def test_a_tiny_estimate_is_not_shown_as_zero(case):
    table = spp.regression_table(case.with_columns(x=case.data.x * 2e9).fit())
    assert "e-10***" in str(table)
    assert r"\times 10^{-10}{}^{***}" in table.to_latex()


@pytest.mark.filterwarnings("ignore:airports. The instruments are weak")
def test_systems_become_panels(flights_system):
    results = [flights_system.fit(), flights_system.fit("levels")]
    frame = spp.regression_table(results, labels={"planes": "Aircraft"}).to_frame()
    assert [name for name in frame.index if name.startswith("Panel")] == [
        "Panel A: Aircraft",
        "Panel B: airports",
    ]
    assert frame.loc["Observations", "(2)"].tolist() == ["19,503", "913"]
    assert frame.loc["hour", "(2)"].tolist() == ["1.646***", "1.608**"]


@pytest.fixture
def awkward(case):
    result = Case(case.data.rename(columns={"x": AWKWARD}), case.edges).fit(
        f"y ~ lag(y) + `{AWKWARD}` + z1"
    )
    labels = {"lag(y)": spp.Raw("<i>$y_{t-1}$</i>"), "z1": "[z]"}
    return spp.regression_table(
        {AWKWARD: result}, labels=labels, caption=AWKWARD, notes=AWKWARD, label="tab:a_b"
    )


@pytest.mark.filterwarnings("ignore:The instruments are weak")
@pytest.mark.filterwarnings("ignore:The instruments overfit")
def test_latex_escapes_all_but_raw_labels(awkward):
    latex = awkward.to_latex()
    escaped = (
        r"a\_b \% \& \# \textasciicircum{} \textasciitilde{} \$ \{ \} \textless{} \textgreater{} "
        r"\textbackslash{} \textbar{} *"
    )
    assert latex.count(escaped) == 4
    for part in ("<i>$y_{t-1}$</i> &", r"\label{tab:a_b}", r"\toprule", "{}[z] &"):
        assert part in latex


@pytest.mark.filterwarnings("ignore:The instruments are weak")
@pytest.mark.filterwarnings("ignore:The instruments overfit")
def test_html_shows_names_as_text(awkward):
    page = ElementTree.fromstring(awkward.to_html())
    assert "".join(page.itertext()).count(AWKWARD) == 4 + str(awkward).count("Warning for")
    assert page.find(".//i").text == "$y_{t-1}$"


@pytest.mark.filterwarnings("ignore:The instruments are weak")
@pytest.mark.filterwarnings("ignore:The instruments overfit")
def test_markdown_keeps_its_columns(awkward):
    lines = [line for line in awkward.to_markdown().splitlines() if line.startswith("|")]
    assert {line.replace(r"\|", "").count("|") for line in lines} == {3}
    assert r"a\_b % &amp; \# \^ \~ \$ { } &lt; &gt; \\ \| \*" in lines[0]


@pytest.mark.filterwarnings("ignore:The instruments are weak")
def test_save(result, tmp_path):
    table = spp.regression_table(result, caption="Año")
    for suffix, text in {
        "tex": table.to_latex(),
        "html": table.to_html(),
        "md": table.to_markdown(),
        "txt": str(table),
    }.items():
        table.save(tmp_path / f"table.{suffix}")
        assert text in (tmp_path / f"table.{suffix}").read_text(encoding="utf-8")
    with pytest.raises(spp.SpillpanelError, match=r"'\.tex'"):
        table.save(tmp_path / "table.pdf")
    with pytest.raises(spp.SpillpanelError, match="does not exist"):
        table.save(tmp_path / "nowhere" / "table.tex")


@pytest.mark.filterwarnings("ignore:The instruments are weak")
def test_a_failed_save_leaves_the_old_file(result, tmp_path, monkeypatch):
    def fail(*_):
        raise OSError("disk full")

    (tmp_path / "table.tex").write_text("old")
    monkeypatch.setattr(os, "replace", fail)
    with pytest.raises(OSError, match="disk full"):
        spp.regression_table(result).save(tmp_path / "table.tex")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("table.tex", "old")]


@pytest.mark.filterwarnings("ignore:The instruments are weak")
def test_bad_tables(case, result):
    for results, options, message in [
        ([], {}, "no results"),
        ([case.model()], {}, r"fit\(\) first"),
        (result, {"names": ["a", "b"]}, "1 column, but names= has 2"),
        (result, {"extra_rows": {"R": [1, 2]}}, "row 'R' has 2"),
        (result, {"below": "z"}, "Available"),
        (result, {"stars": [10, 5]}, "p-values"),
    ]:
        with pytest.raises(spp.SpillpanelError, match=message):
            spp.regression_table(results, **options)


@pytest.mark.filterwarnings("ignore:The instruments are weak")
def test_notes_do_not_become_markdown_lists(result):
    markdown = spp.regression_table(result, notes=["- a", "1. b", "+ c", "1.5 d"]).to_markdown()
    assert "\n\n".join([r"\- a", r"1\. b", r"\+ c", "1.5 d"]) in markdown


@pytest.mark.filterwarnings("ignore:The instruments are weak")
def test_a_missing_cell(result):
    table = spp.regression_table(result, extra_rows={"F": [pd.NA]})
    assert table.to_frame().loc["F"].tolist() == ["n/a"]


@pytest.mark.filterwarnings("ignore:The instruments are weak")
def test_captions_and_paths_of_the_wrong_kind(result, tmp_path):
    with pytest.raises(spp.SpillpanelError, match="must be text, not 3"):
        spp.regression_table(result, caption=3)
    (tmp_path / "folder.tex").mkdir()
    for path, message in [(None, "needs a file name"), (tmp_path / "folder.tex", "is a folder")]:
        with pytest.raises(spp.SpillpanelError, match=message):
            spp.regression_table(result).save(path)
