"""The start of a command. It imports nothing heavy, so that Ctrl-C works from the first moment."""

import _thread
import contextlib
import gc
import os
import signal
import sys
import threading
import time
from collections.abc import Sequence

from jaxcat._imports import uncollected

INTERRUPTED = 130


def _leave(*_: object) -> None:
    """End the process now. Threads that are compiling would keep an orderly exit waiting."""
    with contextlib.suppress(OSError, RuntimeError, ValueError):
        sys.stdout.flush()
        sys.stderr.flush()
        os.write(2, b"\nInterrupted.\n")
    os._exit(INTERRUPTED)


def _is_unwinding() -> bool:
    error = sys.exception()
    while error is not None and not isinstance(error, KeyboardInterrupt):
        error = error.__context__
    return error is not None


class _Insistent:
    """Raises KeyboardInterrupt until one gets through.

    One that lands in a finaliser, in JAX's hook for garbage collection or in a library's bare
    `except` is lost. One that is on its way is left to store its checkpoint, unless the user
    presses Ctrl-C again.
    """

    def __init__(self) -> None:
        self.seen, self._reminded, self._report = False, False, sys.unraisablehook
        sys.unraisablehook = self._unraisable

    def __call__(self, *_: object) -> None:
        reminder, self._reminded = self._reminded, False
        if not self.seen:
            self.seen = True
            threading.Thread(target=self._remind, daemon=True).start()
        if not (reminder and _is_unwinding()):
            raise KeyboardInterrupt

    def _remind(self) -> None:
        while True:
            time.sleep(0.2)
            self._reminded = True
            _thread.interrupt_main()

    def _unraisable(self, event: "sys.UnraisableHookArgs") -> None:
        if not self.seen:
            self._report(event)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command line, by default the process's own, and return its exit status."""
    ours = arguments is None and threading.current_thread() is threading.main_thread()
    ours = ours and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if ours:
        signal.signal(signal.SIGINT, _leave)  # there is nothing to store yet
    with uncollected():
        from jaxcat.cli.app import execute

    if not ours:
        try:
            return execute(arguments)
        except KeyboardInterrupt:
            print("\nInterrupted.", file=sys.stderr)
            return INTERRUPTED
    gc.freeze()  # what the imports made lasts to the end
    interrupt = _Insistent()
    try:
        signal.signal(signal.SIGINT, interrupt)
        return execute(None)
    finally:
        signal.signal(signal.SIGINT, _leave)
        if interrupt.seen:  # whatever error a library has turned it into
            _leave()
