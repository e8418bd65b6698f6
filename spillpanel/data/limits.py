"""Limits that several jobs share, checked before anything is allocated. See docs/limits.md."""

from typing import Any

import numpy as np

from spillpanel.errors import SpillpanelError, check_count

MOST_ENTRIES = 1_000_000_000
MOST_COLUMNS = 5000
MOST_HORIZON = 10_000
MOST_DRAWS = 10_000_000
MOST_REFITS = 1_000_000
MOST_SIMULATED = 200_000_000
MOST_DIGITS = 20
MOST_WINDOW = 1000
MOST_EFFECT_SIZES = 1000
MOST_STEPS = 1_000_000
_GB_PER_ENTRY = 8e-9


def check_at_most(name: str, value: Any, least: int, most: int) -> int:
    """An option that is a whole number from ``least`` to ``most``."""
    count = check_count(name, value, least)
    if count > most:
        raise SpillpanelError(f"{name} is {count:,}, and the limit is {most:,}. Ask for less.")
    return count


def check_digits(digits: Any) -> int:
    return check_at_most("digits", digits, 0, MOST_DIGITS)


def check_range(name: str, values: Any, most: int) -> None:
    """Refuse a list, or a range that is not listed yet, of more than ``most`` values."""
    is_sequence = isinstance(values, range | list | tuple | np.ndarray) and np.iterable(values)
    if is_sequence and len(values[: most + 1]) > most:
        raise SpillpanelError(f"There are over {most:,} {name}, which is the limit. Ask for fewer.")


def check_simulated(what: str, count: float) -> None:
    """Refuse more simulated rows or links than memory is likely to hold."""
    if count > MOST_SIMULATED:
        raise SpillpanelError(
            f"That would be about {count:,.0f} simulated {what}, and the limit is "
            f"{MOST_SIMULATED:,}. Use a smaller design."
        )


def check_entries(job: str, entries: float, remedy: str) -> None:
    """Refuse a ``job`` that would hold too many numbers at once."""
    if entries > MOST_ENTRIES:
        raise SpillpanelError(
            f"{job} would take {entries * _GB_PER_ENTRY:,.1f} GB, and the limit is "
            f"{MOST_ENTRIES * _GB_PER_ENTRY:.0f} GB. {remedy}"
        )
