"""Reading a command's file, and telling the user what was read."""

import argparse
import contextlib
import sys
from collections.abc import Iterator
from typing import Any

from gpuipm.errors import TooLargeError
from gpuipm.io.files import file_error
from gpuipm.io.notes import Notes
from gpuipm.progress import Record, Table

#: Standard error lists this many runs of lines for one reason. The JSON lists them all.
_MOST_RUNS = 12


class Reading:
    """The shape that was read, and the notes on it.

    They are printed as the solve starts and not before, so that a refusal stays one line.
    """

    def __init__(self, options: argparse.Namespace) -> None:
        self.notes, self._file, self._quiet = Notes(), options.file, options.quiet
        self._shape: dict[str, Any] = {}
        self._words, self._is_told, self._table = "", False, Table()

    def found(self, words: str, **shape: Any) -> None:
        """Note the shape, in words and as fields."""
        self._words, self._shape = words, shape

    @contextlib.contextmanager
    def reported(self) -> Iterator[None]:
        """Surrounds the reading and the solve. What is too large is refused by the file's name."""
        try:
            yield
        except TooLargeError as error:
            raise file_error(self._file, None, str(error)) from None
        except MemoryError:
            if self._is_told:
                raise
            raise file_error(self._file, None, "it is too large for the memory") from None
        self._tell()

    def progress(self, record: Record) -> None:
        """A solver's callback."""
        self._tell()
        if not self._quiet:
            self._table(record)

    def fields(self) -> dict[str, Any]:
        """The keys of --json."""
        return {"shape": self._shape, "notes": self.notes.sentences()}

    def _tell(self) -> None:
        if not self._is_told:
            self._is_told, notes = True, self.notes.sentences(_MOST_RUNS)
            if not self._quiet or self.notes.may_surprise:
                for sentence in (f"read {self._words}", *notes):
                    print(f"{self._file}: {sentence}", file=sys.stderr, flush=True)
