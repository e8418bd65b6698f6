"""Read a list of instruments, such as ``gmm(n, 2, 4) + iv(k, equation="levels")``."""

import ast
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from spillpanel.errors import SpillpanelError, check_choice, check_count, listed, unknown
from spillpanel.formula.parse import Term, parse_formula
from spillpanel.formula.quoting import STRING, hide_backticks, unquote
from spillpanel.formula.size import abridged, check_length

_OPTIONS = {"gmm": ("first", "last", "collapse", "equation"), "iv": ("equation",)}
_EQUATIONS = ("both", "transformed", "levels")
_STATA = {"diff": "transformed", "level": "levels"}
_MARK = re.compile(rf"{STRING}|[()\[\]{{}}+,]")
_EXAMPLE = "as in 'gmm(y, 2, 4) + iv(x + z)'"


@dataclass(frozen=True)
class InstrumentGroup:
    """One ``gmm()`` or ``iv()``. ``constants`` are the user's variables that gave a range."""

    label: str
    kind: str
    terms: tuple[Term, ...]
    constants: tuple[str, ...]
    first: int = 1
    last: int | None = None
    collapse: bool = False
    equation: str = "both"


def parse_instruments(text: Any, context: Mapping[str, Any]) -> list[InstrumentGroup]:
    if not isinstance(text, str):
        raise SpillpanelError(
            f"instruments= must be text, not {type(text).__name__}. List groups, {_EXAMPLE}."
        )
    check_length(text)
    hidden = hide_backticks(" ".join(text.splitlines()))
    groups = [_group(part.strip(), context) for part in _split(hidden, "+")]
    labels = [group.label for group in groups]
    for label in {label for label in labels if labels.count(label) > 1}:
        raise SpillpanelError(f"The instruments list {label} twice. Write it once.")
    return groups


def _split(text: str, separator: str) -> Iterator[str]:
    """The parts between the separators that stand in no bracket."""
    depth = 0
    start = 0
    for mark in _MARK.finditer(text):
        if mark[0] in "([{":
            depth += 1
        elif mark[0] in ")]}":
            depth -= 1
        elif mark[0] == separator and not depth:
            yield text[start : mark.start()]
            start = mark.end()
        if depth < 0:
            break
    if depth:
        raise SpillpanelError(
            f"The brackets in the instruments {abridged(unquote(text, '`'))!r} do not match. "
            f"Close each one, and join groups with +, {_EXAMPLE}."
        )
    yield text[start:]


def _group(text: str, context: Mapping[str, Any]) -> InstrumentGroup:
    label = " ".join(unquote(text, "`").split())
    call = re.fullmatch(r"(\w+)\s*\((.*)\)", text)
    if call is None or call[1] not in _OPTIONS:
        raise SpillpanelError(
            f"Cannot read {abridged(label)!r} among the instruments. Put each variable inside "
            f"gmm() for its lags, or iv() for itself, and join the groups with +, {_EXAMPLE}."
        )
    if re.search(r"\)\s*,?\s*(gmm|iv)\s*\(", call[2]):
        raise SpillpanelError(f"Join the groups in {abridged(label)!r} with +, {_EXAMPLE}.")
    variables, *arguments = _split(call[2], ",")
    if re.search(r"\bL\d*(\.|\(\d)|[\w)]\s+\w", re.sub(r"\(.*\)", "()", variables)):
        raise SpillpanelError(
            f"Cannot read the variables of {label}. Join them with +, and write a lag as lag(x), "
            f"{_EXAMPLE}."
        )
    try:
        formula = parse_formula(f"_ ~ {unquote(variables, '`') or 0}", context)
    except SpillpanelError as error:
        raise SpillpanelError(f"In the instruments {label}: {error}".replace("_ ~ ", "")) from None
    marked = any(term.timing or term.endogenous for term in formula.regressors)
    if marked or formula.cluster or formula.absorbed or not formula.regressors:
        raise SpillpanelError(
            f"{label} must list variables, without effects, brackets, exog() or endog(), "
            f"{_EXAMPLE}. A system adds the constant by itself."
        )
    options = _options(call[1], arguments, label)
    return InstrumentGroup(label, call[1], formula.regressors, formula.constants, **options)


def _options(kind: str, arguments: list[str], label: str) -> dict[str, Any]:
    names = _OPTIONS[kind]
    usage = "gmm(x + z, 2, 4, collapse=True)" if kind == "gmm" else "iv(x + z, equation='levels')"
    try:
        call: Any = ast.parse(f"_({', '.join(arguments)})", mode="eval").body
        given = [ast.literal_eval(value) for value in call.args]
        named = [(word.arg, ast.literal_eval(word.value)) for word in call.keywords]
    except (SyntaxError, ValueError, TypeError, AttributeError, RecursionError, MemoryError):
        raise SpillpanelError(
            f"Cannot read the options of {label}. Join its variables with +, and give plain values "
            f"after them, as in {usage}. For all lags from the second on, write gmm(x, 2)."
        ) from None
    for name in {name for name, _ in named} - set(names):
        raise unknown(f"option of {label}:", name, names)
    options = dict([*zip(names, given, strict=False), *named])
    if len(options) < len(given) + len(named):
        raise SpillpanelError(f"{label} has too many options. It takes {listed(names)}, once each.")
    if isinstance(options.get("equation"), str) and options["equation"] in _STATA:
        raise SpillpanelError(f"In {label}, write equation={_STATA[options['equation']]!r}.")
    check_choice(f"equation= of {label}:", options.get("equation", "both"), _EQUATIONS)
    check_choice(f"collapse= of {label}:", options.get("collapse", False), [True, False])
    first = check_count(f"The first lag of {label}", options.get("first", 1), 0)
    if options.get("last") is not None:
        check_count(f"The last lag of {label}", options["last"], first)
    return options
