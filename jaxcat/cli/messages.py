"""Errors and warnings as plain lines, with Python's options spelled as the flags that set them."""

import contextlib
import dataclasses
import inspect
import re
import shlex
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping

from jaxcat.base.errors import JaxcatError, on_command_line

_VALUE = r"""'[^']*'|"[^"]*"|\[[^\]]*\]|-?\d+(?:\.\d+)?(?:e[-+]?\d+)?|True|False"""
# Not after a bracket or a quote: there it is part of a call, or of the user's own text.
_OPTION = re.compile(rf"""(?<![\w(.'"-])(\w+)=({_VALUE})?(?![\w=])""")
_SUBJECT = re.compile(r"^\w+(?= must | is a probability|, as a )|(?<=^Unknown )\w+(?= ['\"])")


def fail(message: str, status: int) -> int:
    """Print an error, and return the exit status."""
    sys.stdout.flush()
    print(f"error: {message}", file=sys.stderr)
    return status


@contextlib.contextmanager
def plain_warnings() -> Iterator[None]:
    """Print each warning as one line, without its place in the source."""

    def show(message: object, *_: object, **__: object) -> None:
        print("warning:", " ".join(str(message).split()), file=sys.stderr)

    with warnings.catch_warnings():
        warnings.showwarning = show
        yield


def as_flags(message: str, flags: Mapping[str, str]) -> str:
    """The message, with each option in `flags` written as its flag.

    Example:
        >>> flags = {"text": "--text", "header": "--header"}
        >>> as_flags("Pass text='onehot' or header=False.", flags)
        'Pass --text onehot or --no-header.'
    """

    def option(found: re.Match[str]) -> str:
        flag, value = flags.get(found[1]), found[2]
        if flag is None:
            return found[0]
        if value in (None, "True", "False"):
            return f"--no-{flag[2:]}" if value == "False" else flag
        if value.startswith("["):
            items = re.findall(r"""'[^']*'|"[^"]*"|[^\s,\[\]]+""", value)
            if found[1] == "skip":  # a list of lines has a flag of its own
                flag = "--skip-line"
            if found[1] == "ends":  # one flag takes the pair
                return " ".join([flag, *items])
        else:
            items = [value]
        return " ".join(f"{flag} {shlex.quote(item.strip(chr(34) + chr(39)))}" for item in items)

    message = _SUBJECT.sub(lambda found: flags.get(found[0], found[0]), message, count=1)
    return _OPTION.sub(option, message)


@contextlib.contextmanager
def reworded(change: Callable[[str], str]) -> Iterator[None]:
    """Pass the text of the errors and warnings raised within through `change`."""
    show = warnings.showwarning
    warnings.showwarning = lambda text, *rest, **more: show(change(str(text)), *rest, **more)
    try:
        yield
    except JaxcatError as error:
        raise JaxcatError(change(str(error))) from None
    except FileNotFoundError as error:
        raise FileNotFoundError(change(str(error))) from None
    finally:
        warnings.showwarning = show


def in_flags(flags: Mapping[str, str]) -> contextlib.AbstractContextManager[None]:
    """Within this, messages name these flags in place of Python's options."""
    return reworded(lambda message: as_flags(message, flags))


@contextlib.contextmanager
def for_command(command: Callable[..., object]) -> Iterator[None]:
    """Within this, messages name the command's own flags."""
    with on_command_line(), in_flags({name: flag_of(name) for name in options_of(command)}):
        yield


def flag_of(name: str) -> str:
    """The flag that sets a command's argument."""
    return "--" + name.replace("_", "-")


def options_of(command: Callable[..., object]) -> dict[str, object]:
    """The type of each of a command's arguments, those of its groups included."""
    types: dict[str, object] = {}
    for name, parameter in inspect.signature(command).parameters.items():
        kind = parameter.annotation
        types |= (
            options_of(kind)
            if isinstance(kind, type) and dataclasses.is_dataclass(kind)
            else {name: kind}
        )
    return types
