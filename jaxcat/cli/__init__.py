"""The `jaxcat` command, and the experiment files that it reads."""

from jaxcat.cli.app import main

__all__ = ["main"]
