"""Showing a search's progress, and ending it on Ctrl-C with what it has found."""

import contextlib
import dataclasses
import math
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any

from jaxpso._engine.run.executor import Control
from jaxpso._errors import InputError, warn

Progress = Callable[[float, float], None]
INTERRUPTED = "the search was interrupted; this is the best so far"


@contextlib.contextmanager
def _bar() -> Iterator[Progress]:
    from rich import console, progress

    columns = progress.BarColumn(), progress.TaskProgressColumn(), progress.TimeElapsedColumn()
    stderr = console.Console(stderr=True)
    with progress.Progress(
        *columns, "{task.description}", console=stderr, redirect_stdout=False
    ) as bar:
        task = bar.add_task("compiling", total=None)

        def show(done: float, best: float) -> None:
            text = f"best cost {best:.7g}" if best < math.inf else "nothing feasible yet"
            bar.update(task, total=1.0, completed=done, description=text)

        yield show


def shown(progress: Progress | bool | None) -> contextlib.AbstractContextManager[Progress | None]:
    """The function that a user's `progress` stands for, if any."""
    if not (progress is None or isinstance(progress, bool) or callable(progress)):
        raise InputError(f"progress must be True or a function of (done, best), not {progress!r}")
    return _bar() if progress is True else contextlib.nullcontext(progress or None)


@contextlib.contextmanager
def _ctrl_c_sets(cancel: threading.Event) -> Iterator[None]:
    """The first Ctrl-C sets `cancel`, and a second raises. A caller's own handler stays."""
    on_main = threading.current_thread() is threading.main_thread()
    if not on_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return

    def interrupt(*_: Any) -> None:
        cancel.set()
        signal.signal(signal.SIGINT, signal.default_int_handler)

    signal.signal(signal.SIGINT, interrupt)
    try:
        yield
    finally:
        interrupted = signal.signal(signal.SIGINT, signal.default_int_handler) is not interrupt
    if interrupted:
        warn(INTERRUPTED)


@contextlib.contextmanager
def watched(control: Control, progress: Progress | bool | None) -> Iterator[Control]:
    """`control` for a call that a person may be watching.

    With a checkpoint Ctrl-C is raised as usual, since the file then holds what was found.
    """
    cancel = threading.Event() if control.cancel is None else control.cancel
    if not (hasattr(cancel, "is_set") and hasattr(cancel, "set")):
        raise InputError(f"cancel must be a threading.Event, not {cancel!r}")
    with contextlib.ExitStack() as stack:
        if control.checkpoint is None:
            stack.enter_context(_ctrl_c_sets(cancel))
        show = stack.enter_context(shown(progress))
        yield dataclasses.replace(control, progress=show, cancel=cancel)
