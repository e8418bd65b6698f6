"""Pickle the user's own functions so that a result opens even where they cannot be restored."""

import importlib
import pickle
import sys
from collections.abc import Mapping
from types import ModuleType
from typing import Any

from spillpanel.errors import SpillpanelError, caller, warn

_PYTHON = sys.version_info[:2]


class MissingFunctionError(SpillpanelError):
    """A stored formula needs a function that is not at hand."""


def pack(context: Mapping[str, Any]) -> dict[str, tuple[str, Any]]:
    """``context`` in a form that pickles, although modules and lambdas do not."""
    return {name: ("value", _packed(name, value)) for name, value in context.items()}


def unpack(packed: Mapping[str, tuple[str, Any]]) -> dict[str, Any]:
    """The reverse of `pack`. The first release stored a module as ("module", its name)."""
    context = {}
    for name, (kind, value) in packed.items():
        own = _module(value) if kind == "module" else value
        context[name] = own.__wrapped__ if isinstance(own, _Packed) else own
    return context


class _Packed:
    """Pickles a function as bytes of its own, whose failure cannot spoil the rest."""

    def __init__(self, name: str, value: Any) -> None:
        self.name = name
        self.__wrapped__ = value

    def __reduce__(self) -> tuple[Any, ...]:
        from joblib import wrap_non_picklable_objects

        value = self.__wrapped__
        if isinstance(value, ModuleType):
            return _module, (value.__name__,)
        if _has_a_home(value):
            return _restore, (self.name, pickle.dumps(value), None)
        content = pickle.dumps(wrap_non_picklable_objects(value, keep_wrapper=False))
        return _restore, (self.name, content, _PYTHON)


class _Unrestored:
    """Stands for a function until it is called. ``python`` is the version that compiled it."""

    def __init__(self, name: str, content: bytes, python: tuple[int, int] | None) -> None:
        self.stored = name, content, python

    def __call__(self, *args: Any, **named: Any) -> Any:
        name = self.stored[0]
        function = _restore(*self.stored)
        if isinstance(function, _Unrestored):
            frame = caller()[0]
            while frame.f_code.co_filename == "<formula>" or _is_ours(frame):
                assert frame.f_back is not None
                frame = frame.f_back
            function = {**frame.f_globals, **frame.f_locals}.get(name)
            if not callable(function):
                raise MissingFunctionError(
                    f"This needs your function {name!r}, whose stored copy cannot be restored "
                    f"here. Define or import {name} again under that name, and repeat the call."
                )
            warn(f"The stored {name!r} cannot be restored, so your present {name} is used.")
        return function(*args, **named)

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, self.stored


class _MissingModule(ModuleType):
    """Stands for a module that cannot be imported, until one of its functions is called."""

    def __getattr__(self, member: str) -> Any:
        if member.startswith("__"):
            raise AttributeError(member)

        def call(*args: Any, **named: Any) -> Any:
            module = _module(self.__name__)
            if isinstance(module, _MissingModule):
                raise MissingFunctionError(
                    f"This needs {member!r} from your module {self.__name__!r}, which cannot be "
                    "imported here. Install it or put it on the path, and repeat the call."
                )
            return getattr(module, member)(*args, **named)

        return call


def _packed(name: str, value: Any) -> Any:
    is_code = callable(value) or isinstance(value, ModuleType) or not _has_a_home(value)
    return _Packed(name, value) if is_code and not isinstance(value, _Unrestored) else value


def _has_a_home(value: Any) -> bool:
    """Whether a plain pickle of it opens in another process."""
    try:
        pickle.dumps(value)
    except (pickle.PicklingError, AttributeError, TypeError):
        return False
    return getattr(value, "__module__", None) != "__main__"


def _is_ours(frame: Any) -> bool:
    return frame.f_globals.get("__name__", "").partition(".")[0] == "spillpanel"


def _restore(name: str, content: bytes, python: tuple[int, int] | None) -> Any:
    if python not in (None, _PYTHON):  # another version's bytecode could crash the interpreter
        return _Unrestored(name, content, python)
    try:
        return pickle.loads(content)
    except Exception:  # importing the user's module can raise anything
        return _Unrestored(name, content, python)


def _module(name: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError:
        return _MissingModule(name)
