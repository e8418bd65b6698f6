"""A grid's choices of weights and subset, which rebuild a model where the others only refit it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from spillpanel.errors import SpillpanelError, unknown
from spillpanel.formula.functions import visible_names
from spillpanel.formula.selection import read_subset, read_weights

NAMES = {"weights", "subset"}


@dataclass(frozen=True)
class RowChoice:
    """By group, the fields of its `Selection` that change; or else why the choice is refused."""

    changes: Mapping[str, Mapping[str, Any]]
    refusal: str | None = None


def read_choices(
    model: Any, name: str, choices: Sequence[tuple[Any, Any]]
) -> list[tuple[Any, RowChoice]]:
    """Read each value now, since a worker cannot see the variables that a query names."""
    if not hasattr(model, "_rebuilt"):
        raise SpillpanelError(
            f"The grid cannot change the {name} of a {type(model).__name__}. In place of the "
            f"model, pass a function of {name} that builds and fits it."
        )
    found = []
    for label, value in choices:
        try:
            found.append((label, RowChoice(_changes(model, name, value))))
        except SpillpanelError as error:
            found.append((label, RowChoice({}, str(error))))
    return found


def with_choices(model: Any, choices: Sequence[RowChoice]) -> Any:
    """The same model on other weights or rows."""
    selections = dict(model._specification.selections)
    for choice in choices:
        if choice.refusal is not None:
            raise SpillpanelError(choice.refusal)
        for group, fields in choice.changes.items():
            selections[group] = replace(selections[group], **fields)
    return model._rebuilt(model._specification.changed(selections=selections))


def _changes(model: Any, name: str, value: Any) -> dict[str, dict[str, Any]]:
    specification = model._specification
    groups = [model._group] if hasattr(model, "_group") else list(specification.formulas)
    by_group = value if isinstance(value, Mapping) else dict.fromkeys(groups, value)
    for group in by_group.keys() - groups:
        raise unknown(f"group in {name}=", group, groups)
    changes = {}
    for group in groups:
        panel = specification.panels[group]
        if name == "weights":
            values, words = read_weights(panel, by_group.get(group))
        else:
            values, words = read_subset(panel, by_group.get(group), visible_names(None))
        changes[group] = {name: values, f"{name}_name": words}
    return changes
