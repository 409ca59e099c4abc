"""The `gp-ppl` command. Nothing heavy is imported until the arguments have been read."""

import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from gp_ppl.cli.arguments import parsed
from gp_ppl.errors import FitWarning, InputError

INPUT_ERROR = 2
CHECKS_FAILED = 3
INTERRUPTED = 130


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"gp-ppl: warning: {message}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # Its encoding may lack some letters, as cp1252 lacks those of CO₂.
            stream.reconfigure(errors="backslashreplace")
    arguments = parsed(argv)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", FitWarning)
            warnings.showwarning = _show_warning
            if arguments.command == "inspect":  # which needs none of the modelling libraries
                from gp_ppl.cli.inspection import inspect_file

                inspect_file(arguments)
                return 0
            from gp_ppl.cli import commands

            outcome = commands.run(arguments)
    except BrokenPipeError:  # the reader, such as `head`, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (InputError, OSError) as error:
        print("gp-ppl: error:", " ".join(str(error).split()), file=sys.stderr)
        return INPUT_ERROR
    except KeyboardInterrupt:
        print("gp-ppl: interrupted", file=sys.stderr)
        return INTERRUPTED
    return INTERRUPTED if outcome.incomplete else CHECKS_FAILED if arguments.strict and not outcome.ok else 0
