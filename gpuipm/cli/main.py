"""Parsing the command line, and turning errors into exit codes."""

import argparse
import contextlib
import sys
from collections.abc import Sequence
from typing import NoReturn

from gpuipm import __version__
from gpuipm.cli import bench, compile, doctor, flow, sdp, signs, split
from gpuipm.cli.common import BAD_INPUT, NO_ANSWER
from gpuipm.errors import BackendError, InputError
from gpuipm.loops.cache.folders import compiling_in_silence
from gpuipm.progress import plain_interrupts

_COMMANDS = {
    "sdp": sdp,
    "flow": flow,
    "signs": signs,
    "split": split,
    "doctor": doctor,
    "bench": bench,
    "compile": compile,
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(BAD_INPUT, f"{self.prog}: {message} (see {self.prog} --help)\n")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command. Exit 0: a certified answer; 1: none; 2: bad input."""
    # Abbreviations are off, so that a new flag cannot change what an old script means.
    parser = _Parser(prog="gpuipm", description="Interior point solvers.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"gpuipm {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, module in _COMMANDS.items():
        summary = module.SUMMARY
        module.configure(
            commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        )
    options = parser.parse_args(arguments)
    try:
        is_quiet = getattr(options, "quiet", False)
        with plain_interrupts(), compiling_in_silence() if is_quiet else contextlib.nullcontext():
            code = _COMMANDS[options.command].run(options)
    except (InputError, BackendError, ImportError) as error:
        return _fail(str(error), BAD_INPUT)
    except MemoryError as error:
        return _fail(f"out of memory. {error}", NO_ANSWER)
    except KeyboardInterrupt:
        return _fail("interrupted", NO_ANSWER)
    return code


def _fail(message: str, code: int) -> int:
    print("gpuipm:", " ".join(message.splitlines()), file=sys.stderr)
    return code
