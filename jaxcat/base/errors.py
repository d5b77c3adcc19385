"""The error that bad input raises, and the wording that its messages share."""

import contextlib
import difflib
from collections.abc import Iterable, Iterator

_commands: list[None] = []  # an entry for each command that is running, on any thread


class JaxcatError(ValueError):
    """Bad input. The message names the argument or the line, the cause and the fix.

    Example:
        >>> try:
        ...     jc.networks.ring(0)
        ... except jc.JaxcatError as error:
        ...     print(error)
        n must be a whole number of at least 1, not 0.
    """


@contextlib.contextmanager
def on_command_line() -> Iterator[None]:
    """Within this, `either` gives the advice for a command."""
    _commands.append(None)
    try:
        yield
    finally:
        _commands.pop()


def either(python: str, command: str) -> str:
    """Advice that differs by more than the spelling of an option, as the user can follow it.

    An option that is written as `name=` needs none of this: a command shows it as its flag.
    """
    return command if _commands else python


def unknown(what: str, name: object, valid: Iterable[object]) -> JaxcatError:
    """The error for a name that is not among `valid`, with the nearest one that is."""
    names = {str(option).lower(): str(option) for option in valid}
    nearest = difflib.get_close_matches(str(name).lower(), names, n=1, cutoff=0.4)
    hint = f" Did you mean {names[nearest[0]]!r}?" if nearest else ""
    shown = list(names.values())
    listing = ", ".join(shown[:40]) + (", ..." if len(shown) > 40 else "")
    return JaxcatError(f"Unknown {what} {name!r}.{hint} Valid: {listing or 'none'}.")
