"""The command's earlier address, kept for scripts that call it here. It lives in `wiredyn.command`."""

from collections.abc import Sequence
from pkgutil import resolve_name


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    # Found by name when it is called, as an entry point is, so that `library` imports nothing above it.
    status: int = resolve_name("wiredyn.command:main")(arguments)
    return status
