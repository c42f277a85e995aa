"""Process-wide setup for a command: the compilation cache, Ctrl-C and the progress bar."""

import atexit
import contextlib
import ctypes
import gc
import math
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from pathlib import Path
from typing import Any

_QUIET_SECONDS = 1.0  # shorter work shows no bar
_started: float | None = None  # when the process began, if it runs only this command


def tune_process() -> None:
    """Set up a process that runs one command and ends.

    Importing JAX and SciPy creates some 300,000 long-lived objects. These settings keep Python's
    garbage collector from scanning them while they are created, and again at exit.
    """
    global _started
    _started = time.time()
    gc.set_threshold(500_000)
    atexit.register(gc.freeze)


def cache_folder() -> Path:
    if base := os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA"):
        return Path(base, "jaxpso")
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache") / "jaxpso"


def keep_compilations() -> None:
    """Cache compiled programs on disk, in the user's JAX cache folder or else in our own."""
    import jax

    from jaxpso._engine.xla import stored

    if not jax.config.values["jax_compilation_cache_dir"]:
        try:
            folder = cache_folder()
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except (OSError, RuntimeError):
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    if _started is not None and jax.config.values["jax_enable_compilation_cache"]:
        stored.keep_in(Path(jax.config.values["jax_compilation_cache_dir"]), _started)
    stored.survive_cache_errors()


@contextlib.contextmanager
def interruptible() -> Iterator[threading.Event]:
    """Yield an event that the first Ctrl-C sets. A second Ctrl-C ends the process."""
    cancel = threading.Event()
    if threading.current_thread() is not threading.main_thread():
        yield cancel
        return

    def interrupt(*_: Any) -> None:
        cancel.set()
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    previous = signal.signal(signal.SIGINT, interrupt)
    try:
        yield cancel
    finally:
        signal.signal(signal.SIGINT, previous)


@contextlib.contextmanager
def silent_stdout() -> Iterator[None]:
    """Discard what native code prints, since stray lines from HiGHS would corrupt --json."""
    sys.stdout.flush()
    kept = os.dup(1)
    try:
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), 1)
        yield
    finally:
        if os.name == "posix":
            ctypes.CDLL(None).fflush(None)
        os.dup2(kept, 1)
        os.close(kept)


@contextlib.contextmanager
def progress_bar(label: Callable[[float], str]) -> Iterator[Callable[[float, float], None] | None]:
    """Yield a callback of (share done, best cost) that draws a bar, or None without a terminal."""
    if not sys.stderr.isatty():
        yield None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    bar = Progress(
        BarColumn(),
        TaskProgressColumn(),
        TimeElapsedColumn(),
        TextColumn("{task.description}", markup=False),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
        refresh_per_second=4,
    )
    task = bar.add_task("compiling", total=None)

    def update(done: float, best: float) -> None:
        text = label(best) if math.isfinite(best) else "searching"
        bar.update(task, total=1.0, completed=min(done, 0.999), description=text)

    timer = threading.Timer(_QUIET_SECONDS, bar.start)
    timer.start()
    try:
        yield update
    finally:
        timer.cancel()
        timer.join()
        if bar.live.is_started:
            bar.stop()


def unless_cancelled(work: Callable[[], Any], cancel: threading.Event) -> Any:
    """Run `work` on a thread and return its value, or None as soon as `cancel` is set."""
    outcome: Future[Any] = Future()

    def attempt() -> None:
        try:
            outcome.set_result(work())
        except Exception as error:
            outcome.set_exception(error)

    if not cancel.is_set():
        threading.Thread(target=attempt, daemon=True).start()
    while not outcome.done() and not cancel.is_set():
        time.sleep(0.02)
    return outcome.result() if outcome.done() else None
