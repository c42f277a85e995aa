"""Refusing a compiled program that cannot fit in memory, before it fails halfway."""

import contextlib
import math
import os
from pathlib import Path
from typing import Any

from jaxpso._engine.xla import devices
from jaxpso._errors import InputError

_ALWAYS_FITS = 2**27


def needed(compiled: Any) -> int:
    """The bytes of a worker: those of two calls, as XLA may free one after the next has begun."""
    sizes = compiled.memory_analysis()
    if sizes is None:
        return 0
    held = sizes.argument_size_in_bytes + sizes.output_size_in_bytes
    return 2 * (held + sizes.temp_size_in_bytes)


def _available(device: Any) -> float:
    if device.platform != "cpu":
        return devices.memory_of(device)
    limits = [math.inf]
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(OSError, ValueError):  # a container's
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    with contextlib.suppress(ImportError, OSError):  # `ulimit -v`, less what is mapped already
        import resource

        if (cap := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            pages = int(Path("/proc/self/statm").read_text().split()[0])
            limits.append(cap - pages * resource.getpagesize())
    return min(limits)


def fits(size: int, device: Any) -> bool:
    return size <= _ALWAYS_FITS or size <= _available(device)


def calls_that_fit(size: int, wanted: int, particles: int, device: Any) -> int:
    """How many of `wanted` calls of `size` bytes can run at once on a device."""
    if fits(size * wanted, device):
        return wanted
    if size > (available := _available(device)):
        raise InputError(
            f"a swarm of {particles:,} particles needs {size / 2**30:,.1f} GiB of memory here, and "
            f"there are {available / 2**30:,.1f} GiB; use fewer particles"
        )
    return int(available // size)
