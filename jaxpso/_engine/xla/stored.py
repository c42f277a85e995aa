"""A cache of compiled programs on disk, with which a later command need not even trace its search.

JAX's own cache is keyed by the lowered program, and tracing and lowering a local search take as
long as importing JAX. A key here is instead a hash of all that determines the program: the
package's source, the libraries, the processor, JAX's settings, and the search's classes, settings
and shapes. That is only known for jaxpso's own code, so a program with a user's code is not stored.
"""

import contextlib
import functools
import hashlib
import importlib.util
import math
import os
import pickle
import re
import sys
import warnings
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np

from jaxpso._storage import write_atomically

_MOST_BYTES = 2**28  # a few hundred programs; each upgrade leaves its own behind
_UNREADABLE = "Error reading persistent compilation cache entry for '(.*?)'"
_show_warning = warnings.showwarning

_place: tuple[Path, float] | None = None


def keep_in(folder: Path, started: float) -> None:
    """Turn the cache on, for a process that began at `started` on `time.time()`.

    Only the command does this, since a Python program may have patched the package.
    Loading a program runs code, so a folder that another user can write to is not used.
    """
    global _place
    with contextlib.suppress(OSError):
        status = folder.stat()
        if os.name != "posix" or (status.st_uid == os.getuid() and not status.st_mode & 0o022):
            _place = folder, started


@functools.cache
def _source(started: float) -> str:
    """A hash of the package. Raises LookupError if its files may not be what was imported."""
    hashed = hashlib.sha256()
    for package in ("jaxpso", "jaxpso.problems"):  # apart in a checkout
        spec = importlib.util.find_spec(package)
        folder = Path(spec.origin).parent if spec and spec.origin else None
        files = sorted(folder.rglob("*.py")) if folder else []
        for file in files:
            hashed.update(hashlib.sha256(file.read_bytes()).digest())
        times = [max(status.st_mtime, status.st_ctime) for status in map(os.stat, files)]
        if not times or max(times) >= started:
            raise LookupError(package)
    return hashed.hexdigest()


def _processor(device: Any) -> tuple[int, str]:
    """What JAX's own cache goes by, and the instruction sets where the system lists them."""
    from jaxlib.xla_client import get_topology_for_devices

    flags = ""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        flags = next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return get_topology_for_devices([device]).fingerprint(), flags


@functools.cache
def _serializer() -> Any:
    """JAX's means to save an executable and to keep it out of its own cache; None without them."""
    try:
        from jax._src.config import persistent_cache_min_compile_time_secs
        from jax.experimental.serialize_executable import deserialize_and_load, serialize
    except ImportError:
        return None
    return serialize, deserialize_and_load, persistent_cache_min_compile_time_secs


def _file(description: str | None, device: Any) -> Path | None:
    if _place is None or description is None or device.platform != "cpu" or _serializer() is None:
        return None
    folder, started = _place
    try:
        key = (
            description,
            _source(started),
            (sys.version, jax.__version__, jaxlib.__version__, np.__version__),
            (device.id, _processor(device)),
            sorted(jax.config.values.items()),
            os.environ.get("XLA_FLAGS"),
        )
    except (AttributeError, ImportError, LookupError, OSError):
        return None
    return folder / f"{hashlib.sha256(repr(key).encode()).hexdigest()}-program"


def _prune(folder: Path) -> None:
    """Delete the programs that were used longest ago, beyond `_MOST_BYTES`."""
    found = [(file.stat(), file) for file in folder.glob(f"{'[0-9a-f]' * 64}-program")]
    total = 0
    for status, file in sorted(found, key=lambda entry: -entry[0].st_mtime_ns):
        if (total := total + status.st_size) > _MOST_BYTES:
            file.unlink()


def load_or_make(
    make: Callable[[str], tuple[Any, ...]], description: str | None, device: Any
) -> tuple[Any, ...]:
    """An executable and any facts about it, from disk if it is there. A damaged file is replaced.

    Args:
        make: compiles the program under the name that it is given.
        description: text that fixes the program, given the package's source; None if none does.
        device: where it runs.
    """
    if (file := _file(description, device)) is None:
        return make("search")
    serialize, deserialize_and_load, cache_if_slower_than = _serializer()
    with contextlib.suppress(Exception):  # missing, or damaged in any way; zlib has a checksum
        (code, takes, gives), *facts = pickle.loads(zlib.decompress(file.read_bytes()))
        with contextlib.suppress(OSError):
            os.utime(file)
        return deserialize_and_load(code, takes, gives, device.client, [device]), *facts
    # An executable out of JAX's cache loses its machine code when it is saved again, so no program
    # of this name is let into that cache.
    with cache_if_slower_than(math.inf):
        executable, *facts = make("stored_search")
    with contextlib.suppress(OSError, NotImplementedError, ValueError):
        write_atomically(file, zlib.compress(pickle.dumps((serialize(executable), *facts)), 1))
        _prune(file.parent)
    return executable, *facts


def survive_cache_errors() -> None:
    """Have a full disk or a damaged entry in JAX's own cache cost only a compilation."""
    warnings.filterwarnings("ignore", "Error writing persistent compilation cache")
    warnings.filterwarnings("always", _UNREADABLE)
    warnings.showwarning = _drop_unreadable


def _drop_unreadable(message: Any, *where: Any, **more: Any) -> None:
    """Delete the cache entry that JAX warns of, since JAX never writes over an entry."""
    if not (module := re.match(_UNREADABLE, str(message))):
        return _show_warning(message, *where, **more)
    # The warning names only the module; the frame that is handling the error has the entry's key.
    trace = sys.exc_info()[2]
    key = (trace and trace.tb_frame.f_locals.get("cache_key")) or f"{module[1]}-*"
    with contextlib.suppress(OSError):
        for entry in Path(jax.config.values["jax_compilation_cache_dir"]).glob(f"{key}-cache"):
            entry.unlink()
