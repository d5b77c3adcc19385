"""The error that bad input raises, and the wording that its messages share."""

import difflib
from collections.abc import Iterable


class JaxcatError(ValueError):
    """Bad input. The message names the argument or the line, the cause and the fix.

    Example:
        >>> try:
        ...     jc.networks.ring(0)
        ... except jc.JaxcatError as error:
        ...     print(error)
        n must be a whole number of at least 1, not 0.
    """


def unknown(what: str, name: object, valid: Iterable[object]) -> JaxcatError:
    """The error for a name that is not among `valid`, with the nearest one that is."""
    names = {str(option).lower(): str(option) for option in valid}
    nearest = difflib.get_close_matches(str(name).lower(), names, n=1, cutoff=0.4)
    hint = f" Did you mean {names[nearest[0]]!r}?" if nearest else ""
    shown = list(names.values())
    listing = ", ".join(shown[:40]) + (", ..." if len(shown) > 40 else "")
    return JaxcatError(f"Unknown {what} {name!r}.{hint} Valid: {listing or 'none'}.")
