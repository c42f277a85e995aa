"""The pools that run a study's chunks: threads of this process, or a Dask cluster."""

import contextlib
import dataclasses
import functools
import pickle
import sys
import threading
import types
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from pathlib import Path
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


class _TaskCancelled(threading.Event):
    """An event that is set when this thread's Dask task is cancelled. Dask cannot stop a task."""

    def __init__(self, worker: Any) -> None:
        super().__init__()
        self._task = worker.state.tasks.get(worker.get_current_task())

    def is_set(self) -> bool:
        if self._task is None or self._task.state in ("cancelled", "released", "forgotten"):
            self.set()
        return super().is_set()


def _local_modules(folder: Path) -> Iterator[Any]:
    """Yield the user's modules beside the study file, which a worker could not import."""
    for module in list(sys.modules.values()):
        file = vars(module).get("__file__") if isinstance(module, types.ModuleType) else None
        if file and module.__name__.partition(".")[0] != "jaxpso":
            home = Path(file).with_suffix("").parts
            own = (*folder.parts, *module.__name__.split("."))
            if home in (own, (*own, "__init__")):
                yield module


def _on_dask(pickled: bytes, runs: range, expected: str) -> _worker.Chunk:
    import distributed

    setting = pickle.loads(pickled)
    chunk = _worker.run_chunk(setting, runs, expected, _TaskCancelled(distributed.get_worker()))
    if chunk is None:
        raise distributed.Reschedule  # the task may have been submitted again meanwhile
    return chunk


@contextlib.contextmanager
def cluster_pool(scheduler: Any, folder: Path) -> Iterator[Pool]:
    """Run chunks on `scheduler`, which is an address or a `distributed.Client` that stays open.

    The user's modules in `folder` are sent to the workers.
    """
    try:
        import cloudpickle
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

        for module in _local_modules(folder):
            if module.__name__ not in cloudpickle.list_registry_pickle_by_value():
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)

        @functools.lru_cache(1)
        def pickled(setting: Setting) -> bytes:
            try:
                return cloudpickle.dumps(setting)
            except (TypeError, pickle.PicklingError) as error:
                raise InputError(f"a setting cannot be sent to the workers: {error}") from None

        def submit(setting: Setting, runs: range) -> Future:
            return executor.submit(work, pickled(setting), runs)

        def slots() -> int:
            if client.status != "running" or client.scheduler is None:
                raise CancelledError
            return sum(client.nthreads().values())

        try:
            yield Pool(submit, slots)
        except distributed.KilledWorker:
            raise ChildProcessError(
                "one chunk was running on several workers when they died; see their logs, and "
                "their memory limits"
            ) from None
        except (CancelledError, distributed.comm.CommClosedError):
            raise ConnectionError("the connection to the Dask scheduler was lost") from None
