"""Hashes that tell whether saved work belongs to the search at hand, in any process."""

import dataclasses
import enum
import functools
import hashlib
from collections.abc import Collection, Iterator, Mapping, Set
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._engine.algorithms import schedules
from jaxpso._engine.loop import loop
from jaxpso._engine.loop.loop import Carry, Layout, Task
from jaxpso._engine.problem import tracing
from jaxpso._engine.run.program import signature
from jaxpso._engine.xla import devices

_MOVES_COMPARED = 64  # of a schedule that has no table


def _counts(field: dataclasses.Field[Any], value: Any) -> bool:
    """A dataclass keeps its released hashes by marking a new field's `metadata["digest"]`."""
    when = field.metadata.get("digest")
    return when != "never" and (when != "if set" or getattr(value, field.name) is not None)


def _attributes(value: Any) -> dict[str, Any]:
    """An object's attributes without its caches, which come and go."""
    held = getattr(value, "__dict__", {})
    if dataclasses.is_dataclass(value):
        fields = (field for field in dataclasses.fields(value) if _counts(field, value))
        held = {field.name: getattr(value, field.name, None) for field in fields}
    return {
        name: item
        for name, item in held.items()
        if name != "_pytree_layout"
        and not isinstance(getattr(type(value), name, None), functools.cached_property)
    }


def _pieces(value: Any, ignore: Collection[str], above: tuple[int, ...]) -> Iterator[bytes]:
    if value is None or isinstance(value, (str, bytes, int, float, complex, range, enum.Enum)):
        yield f"{value!r};".encode()
    elif isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        yield from _pieces(jax.random.key_data(value), ignore, above)
    elif isinstance(value, (np.generic, jax.Array)) or hasattr(value, "__array__"):
        array = np.asarray(value)
        yield f"{array.dtype.name}{array.shape}".encode()
        yield from (
            _pieces(array.tolist(), ignore, above) if array.dtype.hasobject else [array.tobytes()]
        )
    elif id(value) in above:
        yield b"again;"
    elif isinstance(value, Set):
        yield "".join(sorted(digest(item, ignore) for item in value)).encode()
    elif isinstance(value, (Mapping, list, tuple)):
        yield b"("
        for item in value.items() if isinstance(value, Mapping) else value:
            yield from _pieces(item, ignore, (*above, id(value)))
        yield b")"
    elif callable(value) or isinstance(value, type(np)):
        yield b"code;"  # what it computes is for `program_digest` to tell
    else:
        kept = sorted(item for item in _attributes(value).items() if item[0] not in ignore)
        yield from _pieces(kept, ignore, (*above, id(value)))


def digest(value: Any, ignore: Collection[str] = ()) -> str:
    """SHA-256 of the data in `value` and in its attributes, but for those named in `ignore`.

    >>> digest({"mw": np.ones(2)}) == digest({"mw": jnp.ones(2, "int8")})
    False
    """
    hashed = hashlib.sha256()
    for piece in _pieces(value, ignore, ()):
        hashed.update(piece)
    return hashed.hexdigest()


def _search(layout: Layout, task: Task, key: Array) -> Carry:
    return loop.proceed(task, loop.begin(task, layout, key, jnp.int32(0)), task.iterations)


def program_digest(task: Task, layout: Layout, key: Array) -> str:
    """SHA-256 of the search as JAX traces it: its code, and what the code closes over."""

    def make() -> str:
        search = tracing.on_leaves(functools.partial(_search, layout), *inputs)
        return digest(jax.jit(search).lower(jax.tree.leaves(inputs)).as_text())

    inputs = task._replace(swarm=schedules.window(task.swarm, range(_MOVES_COMPARED))), key
    with devices.aiming_at(layout.devices):
        code = task.problem.once(("digest", layout, signature(*inputs)), make)
    return (
        digest([code, jax.tree.leaves(inputs[0].swarm)]) if schedules.are_open(task.swarm) else code
    )
