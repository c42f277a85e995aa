"""Where chunks run: threads of this process, or a Dask cluster. Both are plain executors."""

import contextlib
import dataclasses
import functools
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from typing import Any

from jaxpso._errors import InputError
from jaxpso._text import quoted
from jaxpso.study import _worker
from jaxpso.study._setting import Setting

_CONNECT_SECONDS = 10


@dataclasses.dataclass(frozen=True)
class Pool:
    submit: Callable[[Setting, range], Future]
    slots: Callable[[], int]  # chunks that can run at once, which changes on a cluster


@contextlib.contextmanager
def local_pool(count: int) -> Iterator[Pool]:
    stop = threading.Event()
    work = functools.partial(_worker.run_chunk, expected=_worker.versions(), cancel=stop)
    executor = ThreadPoolExecutor(count, thread_name_prefix="jaxpso-study")
    try:
        yield Pool(functools.partial(executor.submit, work), lambda: count)
    finally:
        stop.set()
        executor.shutdown(cancel_futures=True)


class _Unwanted(threading.Event):
    """Set once nobody waits for this thread's Dask task, which Dask itself would let run on."""

    def __init__(self, worker: Any) -> None:
        super().__init__()
        self._task = worker.state.tasks.get(worker.get_current_task())

    def is_set(self) -> bool:
        if self._task is None or self._task.state in ("cancelled", "released", "forgotten"):
            self.set()
        return super().is_set()


def _on_dask(setting: Setting, runs: range, expected: str) -> _worker.Chunk:
    import distributed

    chunk = _worker.run_chunk(setting, runs, expected, _Unwanted(distributed.get_worker()))
    if chunk is None:
        raise distributed.Reschedule  # in case it has been asked for again meanwhile
    return chunk


@contextlib.contextmanager
def cluster_pool(scheduler: Any) -> Iterator[Pool]:
    """`scheduler` is an address, or a `distributed.Client`, which is left open."""
    try:
        import distributed
    except ImportError:
        raise InputError(
            "a scheduler needs Dask: install jaxpso with its extra `cluster`"
        ) from None

    with contextlib.ExitStack() as stack:
        if isinstance(scheduler, distributed.Client):
            client = scheduler
        elif not isinstance(scheduler, str) or not scheduler.strip():
            raise InputError(f"scheduler must be an address, tcp://HOST:PORT, not {scheduler!r}")
        else:
            try:
                client = distributed.Client(
                    scheduler, timeout=_CONNECT_SECONDS, set_as_default=False
                )
            except (OSError, ValueError, RuntimeError, TypeError) as error:
                raise InputError(f"no Dask scheduler at {quoted(scheduler)}: {error}") from None
            stack.callback(client.close)
        executor = client.get_executor(pure=False)
        stack.callback(executor.shutdown, wait=False)
        work = functools.partial(_on_dask, expected=_worker.versions())

        def slots() -> int:
            if client.status != "running" or client.scheduler is None:
                raise CancelledError
            return sum(client.nthreads().values())

        try:
            yield Pool(functools.partial(executor.submit, work), slots)
        except distributed.KilledWorker:
            raise ChildProcessError(
                "one chunk was running on several workers when they died; see their logs, and "
                "their memory limits"
            ) from None
        except (CancelledError, distributed.comm.CommClosedError):
            raise ConnectionError("the connection to the Dask scheduler was lost") from None
