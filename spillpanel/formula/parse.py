"""Split a formula into outcomes, regressors, instruments and effects."""

import ast
import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos import tokenize

from spillpanel.errors import SpillpanelError
from spillpanel.formula.quoting import hide_backticks, quote, unquote
from spillpanel.formula.shorthand import Shorthand
from spillpanel.formula.size import abridged, check_depth, check_expansion, check_length

_PARSER = DefaultFormulaParser(feature_flags={"all"})
_COLOUR_CODE = re.compile(r"\x1b\[[0-9;]*m")
_EFFECT_CALL = re.compile(r"(cluster_time|absorb)\(")


@dataclass(frozen=True)
class Factor:
    """A column or an expression: its name as typed, and Python code that stands for it."""

    name: str
    code: str


@dataclass(frozen=True)
class Term:
    """A product of factors. It is ``endogenous`` in a bracket; ``timing`` is "exog" or "endog"."""

    factors: tuple[Factor, ...]
    endogenous: bool = False
    timing: str | None = None

    @property
    def name(self) -> str:
        return ":".join(factor.name for factor in self.factors)


@dataclass(frozen=True)
class ParsedFormula:
    """``cluster`` and each of ``absorbed`` hold the columns whose combinations are the groups.

    ``constants`` are the user's variables that gave a range of lags.
    """

    text: str
    outcomes: tuple[Term, ...]
    regressors: tuple[Term, ...]
    instruments: tuple[Term, ...]
    cluster: Term | None
    absorbed: tuple[Term, ...]
    intercept: bool
    constants: tuple[str, ...] = ()

    @property
    def factors(self) -> list[Factor]:
        effects = (*filter(None, [self.cluster]), *self.absorbed)
        return factors_of([*self.outcomes, *self.regressors, *self.instruments, *effects])


def factors_of(terms: Iterable[Term]) -> list[Factor]:
    """Each factor once, in the order in which the terms name them."""
    return list(dict.fromkeys(factor for term in terms for factor in term.factors))


def parse_formula(text: str, context: Mapping[str, Any] | None = None) -> ParsedFormula:
    if not isinstance(text, str):
        raise SpillpanelError(
            f"The formula must be text like 'y ~ lag(y) + x', not {type(text).__name__}."
        )
    check_length(text)
    hidden = hide_backticks(" ".join(text.splitlines()))
    short = Shorthand(hidden, context or {})
    if short.text == hidden:
        return _parse(text)
    formula = _parse(unquote(short.text, "`"))
    regressors = _with_timings(formula, short.timings)
    return replace(
        formula, text=" ".join(text.split()), regressors=regressors, constants=tuple(short.used)
    )


def _with_timings(formula: ParsedFormula, timings: list[tuple[str, str]]) -> tuple[Term, ...]:
    """The regressors, marked. A product is "endog" if one factor is, and "exog" if all are."""
    marks: dict[frozenset[Factor], str] = {}
    plain = {frozenset(term.factors) for term in formula.regressors if not term.endogenous}
    for timing, text in timings:
        for term in _parse(unquote(f"_ ~ {text}", "`")).regressors:
            key = frozenset(term.factors)
            if marks.setdefault(key, timing) != timing:
                raise SpillpanelError(f"{term.name} is in both exog() and endog(). Keep one.")
            elsewhere = (*formula.outcomes, *formula.instruments, *formula.regressors)
            if key not in plain and any(key == frozenset(other.factors) for other in elsewhere):
                raise SpillpanelError(
                    f"{timing}() marks ordinary regressors, and {term.name} is an outcome or part "
                    f"of a bracket. Leave {timing}() out there."
                )

    def timing_of(term: Term) -> str | None:
        own = frozenset(term.factors)
        parts = {key: timing for key, timing in marks.items() if key <= own}
        if "endog" in parts.values():
            return "endog"
        return "exog" if own == frozenset().union(*parts) else None

    return tuple(t if t.endogenous else replace(t, timing=timing_of(t)) for t in formula.regressors)


@lru_cache(maxsize=256)
def _parse(text: str) -> ParsedFormula:
    left, right, brackets = _sides(text)
    # formulaic calls an instrumented x "x_hat", and would merge a column of that name with it.
    endogenous = {str(term) + "_hat" for bracket in brackets for term in bracket.lhs}
    if endogenous:
        left, right, brackets = _sides(text, reserved=endogenous)
    _refuse_powers(text)
    regressors: list[Term] = []
    effects: dict[str, list[Term]] = {"cluster_time": [], "absorb": []}
    for parsed in right:
        effect = _EFFECT_CALL.match(str(parsed))
        if parsed.origin is not None:
            regressors.append(replace(_term(parsed.origin), endogenous=True))
        elif endogenous.intersection(factor.expr for factor in parsed.factors):
            raise SpillpanelError(
                "A bracket cannot be part of an interaction. Put the interaction inside it, as in "
                "[a:x ~ a:z]."
            )
        elif effect and len(parsed.factors) == 1:
            effects[effect[1]].append(_effect(str(parsed)))
        elif str(parsed) != "1":
            regressors.append(_term(parsed))
    if len(effects["cluster_time"]) > 1:
        raise SpillpanelError(
            "A formula takes one cluster_time() term. For an effect on each pair of a and b in "
            "each period, write cluster_time(a, b)."
        )
    instruments = [term for bracket in brackets for term in _terms(bracket.rhs)]
    formula = ParsedFormula(
        text=" ".join(text.split()),
        outcomes=tuple(_terms(left)),
        regressors=tuple(regressors),
        instruments=_outside_instruments(instruments, regressors),
        cluster=next(iter(effects["cluster_time"]), None),
        absorbed=tuple(effects["absorb"]),
        intercept=any(str(term) == "1" for term in right),
    )
    for name, count in Counter(factor.name for factor in formula.factors).items():
        if count > 1:
            raise SpillpanelError(f"{name} is both a column and a term. Rename the column.")
    return formula


def _refuse_powers(text: str) -> None:
    """Outside I(), ``x**2`` and ``x:x`` mean x crossed with itself, which is just x."""
    tokens = [token.token for token in tokenize(hide_backticks(" ".join(text.splitlines())))]
    for left, operator, right in zip(tokens, tokens[1:], tokens[2:], strict=False):
        crossed = operator in (":", "*") and left == right
        if crossed or (operator in ("**", "^") and left != ")"):
            base = unquote(left, "`")
            exponent = unquote(right, "`")
            raise SpillpanelError(
                f"In a formula, {base}{operator}{exponent} is {base} crossed with itself, which "
                f"adds nothing. For a power, write I({base} ** {2 if crossed else exponent})."
            )


def _sides(text: str, reserved: Collection[str] = ()) -> tuple[Any, Any, list[Any]]:
    try:
        hidden = hide_backticks(" ".join(text.splitlines()), reserved)
        check_depth(hidden)
        check_expansion(_PARSER.get_ast(hidden))
        formula: Any = Formula(hidden, _parser=_PARSER, _ordering="none")
    except (
        FormulaicError,
        SyntaxError,
        NotImplementedError,
        RecursionError,
        AttributeError,
    ) as error:
        reason = unquote(_COLOUR_CODE.sub("", str(error)), "`").partition("\n")[0]
        if isinstance(error, AttributeError):  # formulaic, on a bracket closed by another kind
            reason = "its brackets do not match"
        elif "`.` operator" in reason:
            reason = "'.' for all other columns is not supported, so list them"
        elif "invalid syntax" in reason and re.search(r"\)\.\w+\(", text):
            reason = "a chain of methods must stand inside I()"
        raise SpillpanelError(
            f"Cannot read the formula {abridged(text)!r}: {reason.rstrip('.')}. Check its brackets "
            "and operators, and put `backticks` around names with spaces, symbols or Python "
            "keywords."
        ) from None
    if isinstance(formula, SimpleFormula) or not hasattr(formula, "lhs"):
        raise SpillpanelError(f"The formula {text!r} has no outcome. Write it as 'y ~ x'.")
    brackets = list(getattr(formula.rhs, "deps", ()))
    right = formula.rhs.root if brackets else formula.rhs
    parts = [formula.lhs, right, *(side for b in brackets for side in (b.lhs, b.rhs))]
    if not all(isinstance(part, SimpleFormula) for part in parts):
        raise SpillpanelError(
            f"The formula {text!r} has a '|' or a misplaced bracket. Write effects as terms, with "
            "cluster_time(g) or absorb(g), and instruments as [x ~ z] on the right side."
        )
    return formula.lhs, right, brackets


def _terms(side: Any) -> list[Term]:
    return [_term(parsed) for parsed in side if str(parsed) != "1"]


def _term(parsed: Any) -> Term:
    name = unquote(str(parsed), "`")
    if any(factor.eval_method.value == "literal" for factor in parsed.factors):
        raise SpillpanelError(f"The term {name} holds a bare number. Put arithmetic inside I().")
    if any(_EFFECT_CALL.match(factor.expr) for factor in parsed.factors):
        raise SpillpanelError(
            f"In {name}, an effect must be a term of its own on the right side. For effects on "
            "pairs, list both columns in it, as in cluster_time(a, b)."
        )
    return Term(tuple(_factor(f.expr, f.eval_method.value == "lookup") for f in parsed.factors))


def _factor(code: str, is_name: bool) -> Factor:
    if is_name:
        return Factor(unquote(code), quote(unquote(code)))
    return Factor(unquote(code, "`"), code)


def _effect(code: str) -> Term:
    call = ast.parse(code, mode="eval").body
    if not isinstance(call, ast.Call) or not call.args or call.keywords:
        raise SpillpanelError(
            f"{unquote(code, '`')} must list the columns that form the groups, as in "
            f"{code.partition('(')[0]}(region)."
        )
    return Term(tuple(_factor(ast.unparse(arg), isinstance(arg, ast.Name)) for arg in call.args))


def _outside_instruments(instruments: list[Term], regressors: list[Term]) -> tuple[Term, ...]:
    """The instruments that are not regressors too: those already instrument themselves."""
    endogenous = {frozenset(term.factors) for term in regressors if term.endogenous}
    exogenous = [term for term in regressors if not term.endogenous]
    for term in exogenous + instruments:
        if frozenset(term.factors) in endogenous:
            raise SpillpanelError(
                f"{term.name} is marked endogenous with [x ~ z], but also stands as an ordinary "
                "regressor or an instrument. Write it once."
            )
    included = {frozenset(term.factors) for term in exogenous}
    return tuple(dict.fromkeys(t for t in instruments if frozenset(t.factors) not in included))
