"""What a factor means, once each name in it is known to be a column, a network or a function."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple


@dataclass(frozen=True)
class Node:
    """A value for every row of ``group``'s panel. ``text`` is for messages only."""

    group: str
    text: str = field(compare=False)


@dataclass(frozen=True)
class Column(Node):
    name: object


@dataclass(frozen=True)
class Lag(Node):
    """``lag``, or with ``difference`` the change since then. A ``lead`` has negative periods."""

    argument: Node
    periods: int
    difference: bool


@dataclass(frozen=True)
class NetworkTerm(Node):
    """``netmean`` when ``periods`` is 0, else ``netlag``. Several networks multiply."""

    argument: Node
    networks: tuple[str, ...]
    periods: int

    @property
    def network(self) -> str:
        return " @ ".join(self.networks)


@dataclass(frozen=True)
class Expression(Node):
    """Python code in which ``_input_0``, ``_input_1``, ... stand for ``inputs``."""

    code: str
    inputs: tuple[Node, ...]
    handles_missing: bool


@dataclass(frozen=True)
class Category(Node):
    """``C(argument, ...)``; ``options`` is code for the other arguments."""

    argument: Node
    options: str


class Use(NamedTuple):
    """One way in which a node depends on a column."""

    group: str
    column: object
    delay: int
    through_network: bool


def children(node: Node) -> tuple[Node, ...]:
    if isinstance(node, Expression):
        return node.inputs
    return (node.argument,) if isinstance(node, Lag | NetworkTerm | Category) else ()


def walk(node: Node) -> Iterator[Node]:
    yield node
    for child in children(node):
        yield from walk(child)


def uses(node: Node) -> set[Use]:
    if isinstance(node, Column):
        return {Use(node.group, node.name, 0, False)}
    inner = {use for child in children(node) for use in uses(child)}
    if isinstance(node, Lag):
        delayed = {use._replace(delay=use.delay + node.periods) for use in inner}
        return delayed | inner if node.difference else delayed
    if isinstance(node, NetworkTerm):
        return {use._replace(delay=use.delay + node.periods, through_network=True) for use in inner}
    return inner
