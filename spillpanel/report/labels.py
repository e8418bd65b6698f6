"""The text that stands for a term. A variable's label carries into the terms made from it."""

import re
from collections import Counter
from collections.abc import Collection, Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from spillpanel.errors import SpillpanelError
from spillpanel.formula.quoting import STRING
from spillpanel.formula.quoting import split_outside as split
from spillpanel.formula.restrictions import squeezed
from spillpanel.report.layout import joined

TIMES = " \u00d7 "
_LEVEL = re.compile(r"(.+?)\[(T\.)?([^\[\]]*|[\[(].*[\])])\]")
_CALL = re.compile(r"([\w.]+)\((.*)\)")
_BASE_LEVEL = re.compile(r"""(?:contr\.t|T)reatment\((?:\w+ ?= ?)?['"]?(.*?)['"]?\)""")
# Text in quotes, or a name that is neither a function's nor a keyword argument's.
_NAME = re.compile(rf"({STRING}|`[^`]+`|(?<![\w.])[^\W\d][\w.]*(?![\w.(]|=[^=]))")
# Without a call or an operator, text such as "price index" is one column's name.
_EXPRESSION = re.compile(r"\w\(| [-+*/%<>=!&|]+ ")
_SIGNS = {"lag": "-", "lead": "+"}


def factors_of(name: str) -> list[str]:
    """A term's factors, in an order that does not depend on how it was typed."""
    return sorted(factor.strip() for factor in split(name, ":"))


def term_key(name: Any) -> tuple[str, ...]:
    """What all spellings of a term share: spaces and the order of its factors do not matter."""
    return tuple(sorted(map(squeezed, factors_of(str(name)))))


@dataclass(frozen=True)
class Labels:
    """``given`` are the user's, and ``stored`` came with the data. ``groups`` are a system's."""

    given: Mapping[tuple[str, ...], str]
    uses_stored: bool = True
    stored: Mapping[tuple[str, ...], str] = field(default_factory=dict)
    groups: Collection[str | None] = ()

    @classmethod
    def read(cls, labels: Any) -> "Labels":
        if labels is None or labels is False:
            return cls({}, uses_stored=labels is None)
        if not isinstance(labels, Mapping):
            raise SpillpanelError("Give labels= as a dict from names to the text to show.")
        return cls({term_key(k): v if isinstance(v, str) else str(v) for k, v in labels.items()})

    def with_stored(
        self, stored: Iterable[Mapping[str, str]], groups: Collection[str | None] = ()
    ) -> "Labels":
        """With the data's labels, less any that is ambiguous: it could join unlike rows."""
        pairs = {(term_key(name), str(text)) for own in stored for name, text in own.items()}
        names = Counter(name for name, _ in pairs)
        texts = Counter(text for _, text in pairs)
        clear = {name: text for name, text in pairs if names[name] == texts[text] == 1}
        return replace(self, stored=clear if self.uses_stored else {}, groups=groups)

    def exact(self, name: str) -> str:
        """For a name that is no term, such as that of a row at the foot."""
        return self.given.get(term_key(name), name)

    def term(self, name: str) -> str:
        """The term's own label; else one made from its variables' labels; else its name."""
        own = self._own(name)
        if own is not None:
            return own
        factors = split(name, ":")
        worded = [self._worded(factor) for factor in factors]
        if not any(worded):
            return name
        return joined([word or factor for word, factor in zip(worded, factors, strict=True)], TIMES)

    def shared_rows(
        self, names: Sequence[str], columns: Sequence[Container[str]]
    ) -> list[list[str]]:
        """The names in each row. Those shown alike share one, unless a column has two of them."""
        rows: list[list[str]] = []
        by_label: dict[tuple[str, ...], list[str]] = {}
        known = set(names)
        for name in names:
            text = self.term(name)
            # A label that is another term's name asks for that term's row.
            other_term = text if text in known and self._own(text) is None else name
            text = self.term(other_term)
            factors = factors_of(text) if text == other_term else sorted(text.split(TIMES))
            alike = by_label.setdefault(tuple(factors), [])
            clash = any(name in column and other in column for other in alike for column in columns)
            if clash or not alike:
                rows.append([name] if clash else alike)
            if not clash:
                alike.append(name)
        # The term whose name was used as a label gives the row its text.
        return [sorted(own, key=lambda n: self.term(n) in set(own) - {n}) for own in rows]

    def _own(self, name: str) -> str | None:
        return self.given.get(term_key(name), self.stored.get(term_key(name)))

    def _worded(self, factor: str) -> str | None:
        """None if nothing in the factor has a label."""
        factor = factor.strip()
        own = self._own(factor)
        if own is not None:
            return own
        group, _, column = factor.partition(".")
        if group in self.groups and (word := self._own(column)):
            return joined([word, " of ", self.exact(group)])
        if level := _LEVEL.fullmatch(factor):
            coded = self._substituted(level[1])
            plain = coded and joined([coded, factor.removeprefix(level[1])])
            return self._category(*level.groups("")) or plain
        call = _CALL.fullmatch(factor)
        if call and len(split(re.sub(r"[-+*/%<>=&|]", ",", factor), ",")) == 1:
            return self._call(call[1], [part.strip() for part in split(call[2], ",")])
        return self._substituted(factor)

    def _category(self, factor: str, contrast: str, level: str) -> str | None:
        call = _CALL.fullmatch(factor)
        variable, *options = split(call[2], ",") if call and call[1] == "C" else [factor]
        word = self._own(factor) or self._worded(variable)
        base = _BASE_LEVEL.fullmatch(",".join(options).strip())
        if not word or (options and not base and not self._own(factor)):
            return None
        against = f" (against {base[1]})" if base and contrast else ""
        return joined([word, f": {level}{against}" if contrast else f" = {level}"])

    def _call(self, function: str, arguments: list[str]) -> str | None:
        first, *rest = arguments
        if function == "I" and (square := re.fullmatch(r"([\w.]+|`.*`) ?\*\* ?2", first)):
            word = self._worded(square[1])
            return word and joined([word, " squared"])
        word = self._worded(first)
        if not word:
            return None
        values = [argument.rpartition("=")[2].strip() for argument in rest]
        periods = next((value for value in values if value.isdigit()), "1")
        others = [value for value in values if not value.isdigit()]
        if function in _SIGNS and not others:
            return joined([word, f" (t{_SIGNS[function]}{periods})"])
        if function == "diff" and not others:
            return joined(
                ["Change in ", word, f" over {periods} periods" if periods != "1" else ""]
            )
        if function in ("netmean", "netlag") and len(others) == 1:
            when = f", t-{periods})" if function == "netlag" else ")"
            return joined(["Neighbours' ", word, " (", self.exact(others[0]), when])
        inside = joined([word, *rest], ", ")
        return (
            inside if function == "I" else joined([function.removeprefix("np."), "(", inside, ")"])
        )

    def _substituted(self, code: str) -> str | None:
        """The expression with a label in place of each variable that has one."""
        if not _EXPRESSION.search(code):
            return None
        pieces = _NAME.split(code)
        words = [self._own(piece) if at % 2 else None for at, piece in enumerate(pieces)]
        if not any(words):
            return None
        return joined([word or piece for word, piece in zip(words, pieces, strict=True)])
