"""Tracing a function so that the trace shows its data as they are now.

Two of JAX's caches would hide an edit. One keeps the 32-bit copy of a NumPy array for as long as
any trace holds it. The other keeps the trace of a function that is given to `scan`, `cond` or the
like. Only the entries in the way are removed, so a function under the user's own `jit` keeps its
trace. If JAX keeps these caches elsewhere, public means take their place, at a cost in time.
"""

import contextlib
import functools
import gc
import threading
import weakref
from collections.abc import Callable
from importlib import import_module
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxpso._engine.core.caching import Cache
from jaxpso._engine.xla import jaxprs

_BODY_CACHES = (
    ("jax._src.interpreters.partial_eval", "trace_to_jaxpr"),
    ("jax._src.ad_checkpoint", "_trace_to_jaxpr"),
)
_evicting = threading.RLock()


@jax.tree_util.register_static
class _Programs(Cache):
    pass


_programs = jax.jit(lambda: _Programs(256))


def programs() -> Cache:
    """The cache for JAX's current settings. As `jit` holds it, `jax.clear_caches()` frees it."""
    return _programs.eval_shape()


def _references(cache: Any) -> list[Any]:
    """For each conversion in turn, a weak reference to the array and one to its copy."""
    return [held for held in gc.get_referents(cache) if isinstance(held, weakref.ref)]


def _evict_conversions(cache: Any) -> None:
    with _evicting:
        references = _references(cache)
        alive = [reference() for reference in references]
        while references:
            source, index = references[-2], len(references) - 2
            if alive[index] is not None and alive[index + 1] is not None:
                source.__callback__(source)  # as if the array had been freed
            del references[index:], source


@functools.cache
@jax.core.eval_context()
def _conversion_cache() -> Any:
    """The cache of converted arrays, if evicting from it is seen to work; else None."""
    source = np.zeros(2)

    def converted() -> Any:
        return jax.make_jaxpr(lambda: lax.add(source, source))().consts[0]

    with contextlib.suppress(Exception), jax.enable_x64(False):
        first = converted()
        holders = gc.get_referrers(*weakref.getweakrefs(first))
        (cache,) = (holder for holder in holders if "Cache" in type(holder).__name__)
        source += 1
        _evict_conversions(cache)
        return cache if converted()[0] == 1 else None
    return None


def forget_conversions() -> None:
    """Have JAX convert each NumPy array anew, to its present values and in today's precision."""
    if (cache := _conversion_cache()) is None:
        gc.collect()  # frees the copies that only dead traces hold
    else:
        _evict_conversions(cache)


def converted_arrays() -> list[tuple[Any, Any]]:
    """The living NumPy arrays that traces have used since then, each with JAX's copy."""
    cache = _conversion_cache()
    arrays = [reference() for reference in ([] if cache is None else _references(cache))]
    return list(zip(arrays[::2], arrays[1::2], strict=True))


def _evict_bodies(caches: list[Any], sources: set[str]) -> bool:
    """Forget the traces of the functions defined at `sources`, and tell whether there were any."""
    stale = [
        (cache, function)
        for cache in caches
        for reference, _, arguments, *_ in cache.cache_keys()
        for debug in arguments
        if getattr(debug, "func_src_info", None) in sources and debug.traced_for != "jit"
        if (function := reference()) is not None
    ]
    for cache, function in stale:
        cache.evict_weakref(function)
    return bool(stale)


def _traced(caches: list[Any], function: Callable[..., Any], *inputs: Any) -> tuple[Any, Any]:
    evicted: set[str] = set()
    while True:
        forget_conversions()
        closed, shapes = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*inputs)
        sources = jaxprs.body_sources(closed.jaxpr) - evicted if caches else set()
        if not (sources and _evict_bodies(caches, sources)):
            return closed, shapes
        evicted |= sources


@functools.cache
@jax.core.eval_context()
def _body_caches() -> list[Any] | None:
    """The caches of traced functions, if evicting from them is seen to work; else None."""
    scale = 1

    def body(_: Any, x: Any) -> Any:
        return lax.integer_pow(x, scale)

    def loop(x: Any) -> Any:
        return lax.fori_loop(0, 2, body, x)

    with contextlib.suppress(Exception):
        found = [getattr(import_module(module), name, None) for module, name in _BODY_CACHES]
        caches = [cache for cache in found if cache is not None]
        before, scale = str(_traced(caches, loop, 1.0)[0]), 3
        return caches if str(_traced(caches, loop, 1.0)[0]) != before else None
    return None


_unique_setting = functools.cache(jax.make_user_context)


def fresh_trace(function: Callable[..., Any], *inputs: Any) -> tuple[Any, Any]:
    """The closed jaxpr of `function`, and the shapes of what it returns."""
    if (caches := _body_caches()) is not None:
        return _traced(caches, function, *inputs)
    with _unique_setting()(object()):  # no trace that JAX has kept was made with this value
        return _traced([], function, *inputs)
