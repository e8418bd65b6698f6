"""A warning on a design that raises it, and the remedy that it names."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import spillpanel as spp


class Remedy(NamedTuple):
    """The warning that has ``words`` also has the ``advice``, which ``repaired`` follows.

    ``harm`` measures what the warning is about, and must fall to under ``share`` of what it was.
    """

    words: str
    advice: str
    flawed: Callable[[], Any]
    repaired: Callable[[], Any]
    harm: Callable[[Any], float]
    share: float = 0.5


def heard(call):
    """What ``call`` returns, and the package's warnings on the way."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", spp.SpillpanelWarning)
        value = call()
    assert all(found.category is spp.SpillpanelWarning for found in caught)
    return value, [str(found.message) for found in caught]


def assert_helps(remedy):
    before, messages = heard(remedy.flawed)
    assert any(remedy.words in m and remedy.advice in m for m in messages), messages
    after, messages = heard(remedy.repaired)
    assert not any(remedy.words in m for m in messages), messages
    harms = remedy.harm(before), remedy.harm(after)
    assert harms[1] < remedy.share * harms[0], harms


def off(term, truth):
    return lambda result: abs(result.params[term] - truth)


def precision(term):
    """The harm of a standard error that is too small."""
    return lambda result: 1 / result.bse[term]
