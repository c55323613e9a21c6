"""The command `wiredyn`. It runs a subcommand, and prints one line for whatever goes wrong."""

import io
import os
import sys
import warnings
from collections.abc import Sequence

from wiredyn.command.arguments import parse
from wiredyn.command.user_scripts import describe_error

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status, which is 2 after a mistake."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = lambda message, *_, **__: _tell("warning", message)
            options = vars(parse(arguments))
            # Imported here so that --help does not wait for the engine.
            from wiredyn.command.actions import ACTIONS

            ACTIONS[options.pop("command")](**options)
            sys.stdout.flush()
    except BrokenPipeError:
        # The reader has seen enough, as `head` does. Python would complain again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except KeyboardInterrupt:
        return 130
    except Exception as error:  # A user's model may raise anything.
        _tell("error", describe_error(error))
        return 2
    return 0


def _tell(kind: str, message: object) -> None:
    print(f"wiredyn: {kind}:", *str(message).split(), file=sys.stderr)
