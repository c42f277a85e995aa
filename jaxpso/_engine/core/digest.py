"""A hash of data that is the same in every process and release."""

import dataclasses
import enum
import functools
import hashlib
import itertools
from collections.abc import Collection, Iterator, Mapping, Set
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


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


def digest(value: Any, ignore: Collection[str] = (), most: int | None = None) -> str:
    """SHA-256 of the data in `value` and in its attributes, but for those named in `ignore`.

    With `most`, only so many of its parts count, which bounds the time that this takes.

    >>> digest({"mw": np.ones(2)}) == digest({"mw": jnp.ones(2, "int8")})
    False
    """
    hashed = hashlib.sha256()
    for piece in itertools.islice(_pieces(value, ignore, ()), most):
        hashed.update(piece)
    return hashed.hexdigest()
