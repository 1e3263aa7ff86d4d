"""Pickles that name no private module, and carry a format version.

Format 1 was Python's default, which names a class's module and holds its attributes.
"""

from enum import Enum
from typing import Any

from gpuipm.errors import InputError

FORMAT = 2
_CLASSES: dict[str, type["Stored"]] = {}


class Stored:
    """Pickled by its own name. One whose state has changed migrates it in `__setstate__`."""

    def __init_subclass__(cls) -> None:
        if cls.__module__.startswith("gpuipm."):
            _CLASSES[cls.__name__] = cls

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        kind = type(self).__name__ if type(self) in _CLASSES.values() else type(self)
        if isinstance(self, Enum):
            return _restore, (FORMAT, kind, self.value)
        return _restore, (FORMAT, kind), self.__getstate__()


def _restore(version: int, kind: Any, *value: Any) -> Any:
    """An enum's member, or an object that is yet to get its state. `kind` may be a subclass."""
    if version > FORMAT:
        raise InputError(f"this was pickled by a newer gpuipm, in format {version}: upgrade it")
    cls: Any = _CLASSES.get(kind, kind)
    return cls(*value) if value else cls.__new__(cls)


_restore.__module__ = "gpuipm"
