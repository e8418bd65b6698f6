"""Turn any text into LaTeX that shows it, with no package."""

import re
import unicodedata

from spillpanel.report.layout import Joined, Raw, one_line

_GREEK = {
    letter: "\\" + (name.title() if letter.isupper() else name)
    for letter in "αβγδζηθικλμνξπρστυχψωΓΔΘΛΞΠΣΥΦΨΩ"
    for name in [unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda")]
}
_VARIANTS = "varepsilon epsilon varphi phi vartheta varpi varrho varsigma kappa"
_GREEK |= {k: "\\" + v for k, v in zip("εϵφϕϑϖϱςϰ", _VARIANTS.split(), strict=True)}
# These look like Latin letters, so LaTeX has no names for them.
_LOOKALIKES = "\u0391\u0392\u0395\u0396\u0397\u0399\u039a\u039c\u039d\u039f\u03a1\u03a4\u03a7\u03bf"
_GREEK |= {k: rf"\mathrm{{{v}}}" for k, v in zip(_LOOKALIKES, "ABEZHIKMNOPTXo", strict=True)}
_SYMBOLS = (
    "\u00d7times ±pm ≤leq ≥geq ≠neq ≈approx ≡equiv \u223csim ∞infty √surd ∑Sigma ∏Pi ∆Delta "
    "∂partial ∇nabla ∈in ∝propto ⋅cdot \u2217ast →rightarrow ←leftarrow ↔leftrightarrow "
    "⇒Rightarrow ⊗otimes ⊥perp \u2113ell µmu"
)
_MATH = _GREEK | {entry[0]: "\\" + entry[1:] for entry in _SYMBOLS.split()}
_MATH |= {"\u2212": "-", "\u2032": "'"}
# The default font encoding, OT1, lacks these.
_T1 = (
    "ðdh ÐDH þth ÞTH đdj ĐDJ ŋng ŊNG «guillemotleft »guillemotright \u2039guilsinglleft "
    "\u203aguilsinglright „quotedblbase \u201aquotesinglbase"
)
_IN_T1 = r"{{\fontencoding{{T1}}\selectfont{}}}"
_ESCAPES = str.maketrans(
    {
        **{symbol: "\\" + symbol for symbol in "&%$#_{}"},
        **{symbol: f"${code}$" for symbol, code in _MATH.items()},
        **{entry[0]: _IN_T1.format("\\" + entry[1:]) for entry in _T1.split()},
        **dict.fromkeys("\u2009\u200a\u202f", r"\,"),
        **dict.fromkeys("\u200b\ufeff", ""),
        **dict.fromkeys("\u2002\u2003\u2007", " "),
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
        # The default font has no straight quote, and babel may read one as an accent.
        '"': r"\texttt{\char34}",
    }
)
_ABOVE = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c",
        "`'^~=u.\"rHv",
        strict=True,
    )
)
_BELOW = {"\u0323": "d", "\u0327": "c", "\u0328": "k", "\u0331": "b"}
_OVER_GREEK = {"\u0302": "hat", "\u0303": "tilde", "\u0304": "bar", "\u0307": "dot"}
# What pdflatex reads by itself: most of Latin-1 and Latin Extended-A, and common punctuation.
_NATIVE = re.compile(
    "(?![ĦħĸĿŀŉŦŧſ])[\x00-\u017fȘșȚț\u2010-\u2016\u2018\u2019\u201c\u201d†‡•…‰€™№]"
)
_SCRIPTS = {
    "_": "₀₁₂₃₄₅₆₇₈₉₊₋₌₍₎ₐₑₒₓₕₖₗₘₙₚₛₜᵢᵣᵤᵥⱼ",
    "^": "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻⁼⁽⁾ⁱⁿᵀᵃᵇᶜᵈᵉᵏᵗ",
}
_PIECE = re.compile(f"[{_SCRIPTS['_']}]+|[{_SCRIPTS['^']}]+|.[\u0300-\u036f]*")


def escape_latex(text: str) -> str:
    if isinstance(text, Joined):
        return "".join(map(escape_latex, text.parts))
    if isinstance(text, Raw):
        return text
    pieces = _PIECE.findall(unicodedata.normalize("NFC", one_line(text)))
    # Two hyphens would join into a dash.
    return re.sub("-(?=-)", "-{}", "".join(map(_escaped, pieces)))


def beyond_pdflatex(code: str) -> str:
    """The characters of some LaTeX that only XeLaTeX and LuaLaTeX can set."""
    return "".join(dict.fromkeys(_NATIVE.sub("", code)))


def _escaped(piece: str) -> str:
    """One character with its accents, or a run of subscripts or superscripts."""
    for mark, characters in _SCRIPTS.items():
        if piece[0] in characters:
            plain = unicodedata.normalize("NFKC", piece).replace("\u2212", "-")
            return f"${{}}{mark}{{{plain}}}$"
    letter, *accents = list(unicodedata.normalize("NFD", piece))
    if letter in _GREEK and len(accents) == 1 and accents[0] in _OVER_GREEK:
        return rf"$\{_OVER_GREEK[accents[0]]}{{{_GREEK[letter]}}}$"
    above = [_ABOVE[accent] for accent in accents if accent in _ABOVE]
    below = [_BELOW[accent] for accent in accents if accent in _BELOW]
    settable = len(above) <= 1 and len(above + below) == len(accents)
    needed = "k" in below or beyond_pdflatex(piece)
    if not (letter.isascii() and letter.isalpha() and settable and needed):
        return piece.translate(_ESCAPES)
    for command in above + below:
        letter = f"\\{command}{{{letter}}}"
    return _IN_T1.format(letter) if "k" in below else letter
