"""Which devices a search runs on."""

import contextlib
import functools
import math
import os
from collections.abc import Iterator
from contextvars import ContextVar
from importlib import import_module
from typing import Any, NamedTuple

import jax

from jaxpso._engine.xla import forks
from jaxpso._errors import InputError, as_option

PLATFORMS = ("cpu", "gpu", "tpu")

_platform: ContextVar[str | None] = ContextVar("jaxpso_platform", default=None)


class Devices(NamedTuple):
    """Local devices of one platform."""

    platform: str
    members: tuple[Any, ...]

    @property
    def workers(self) -> int:
        """One thread for each device, and on a CPU for each core."""
        if self.platform != "cpu":
            return len(self.members)
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        return max(cores or 1, len(self.members))


def chosen(device: Any = None) -> Devices:
    """The devices for a platform's name or one `jax.Device`; by default, JAX's default ones."""
    forks.require_own_jax()
    device = jax.config.values["jax_default_device"] if device is None else device
    if isinstance(device, jax.Device):
        return Devices(device.platform, (device,))
    default = jax.default_backend()
    if device is None or device == default:
        return Devices(default, tuple(jax.local_devices()))
    if device not in PLATFORMS:
        raise InputError(
            f"{as_option('device')} must be one of {', '.join(PLATFORMS)}, not {device!r}"
        )
    try:
        return Devices(device, tuple(jax.local_devices(backend=device)))
    except RuntimeError:
        advice = ' (for an NVIDIA GPU, install jaxpso with its "cuda" extra)' * (device == "gpu")
        raise InputError(
            f"{as_option('device', device)}: JAX finds no {device.upper()} here{advice}"
        ) from None


@functools.cache
def private_cpu(purpose: str) -> Any:
    """A CPU device with threads of its own; None if this JAX cannot make one.

    A program that calls Python holds one of XLA's threads meanwhile. If that Python runs JAX on the
    same device, the two can wait for each other for ever, so one of them comes here.
    """
    try:
        make = import_module("jaxlib.xla_client").make_cpu_client
        return make(asynchronous=False, num_devices=1).local_devices()[0]
    except (AttributeError, ImportError, TypeError):
        return None


def platform() -> str:
    """The platform that is being planned or compiled for."""
    return _platform.get() or chosen().platform


def is_compiling() -> bool:
    """Whether a program of our own is being planned or compiled."""
    return _platform.get() is not None


def memory_of(device: Any) -> float:
    """The bytes of an accelerator; infinite if it does not say."""
    return (device.memory_stats() or {}).get("bytes_limit", math.inf)


@contextlib.contextmanager
def compiling_for(devices: Devices) -> Iterator[None]:
    token = _platform.set(devices.platform)
    try:
        yield
    finally:
        _platform.reset(token)
