"""The command line. A user's mistake gives one line on standard error, and the exit status 2."""

import os
import sys
import warnings
from collections.abc import Sequence

from .arguments import parser


def _line(kind: str, message: object) -> None:
    print(f"pyncontrol: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _line("warning", message)
            arguments = parser().parse_args(argv)
            return arguments.run(arguments) or 0
    except KeyboardInterrupt:
        _line(
            "interrupted", "the same command resumes a sampling job, or training with a checkpoint"
        )
        return 130
    except (ValueError, TypeError, OSError, MemoryError, RuntimeError, ImportError) as error:
        if os.environ.get("PYNCONTROL_TRACEBACK"):
            raise
        _line("error", error)
        return 2
