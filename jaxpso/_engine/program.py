"""One compiled program for each kind of search, and the cache of them."""

import dataclasses
import math
import threading
from collections import OrderedDict
from typing import Any
from weakref import WeakValueDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpso._engine import hooks, loop
from jaxpso._engine.kernels import tuned_jit
from jaxpso._engine.loop import Carry, Layout, Task
from jaxpso._engine.result import Result

_CACHED_PROGRAMS = 64
_BATCH_BYTES = 2**16  # of results a call; small, since a single run pays for all of it
_BATCH_TILES = 64

_programs: OrderedDict[Any, "Program"] = OrderedDict()
_turns: WeakValueDictionary[Any, Any] = WeakValueDictionary()
_caching = threading.Lock()


@dataclasses.dataclass
class Program:
    """Runs up to `batch` whole tiles in a call, or takes one tile a few steps further.

    `call(task, key, carry, order)` returns the tiles' results and the last one's carry, where
    `order` is: first tile, number of tiles, step to stop at, whether to resume from `carry`.
    """

    call: Any
    batch: int
    idle: Carry  # stands in for the carry when there is none to resume
    pace: float = math.inf  # seconds a step, as last measured


def _build(task: Task, layout: Layout, key: Array, device: Any) -> Program:
    carry = jax.eval_shape(lambda t, k: loop.begin(t, layout, k, jnp.int32(0)), task, key)
    report = jax.eval_shape(loop.report, task, carry)
    tile_bytes = sum(a.size * a.dtype.itemsize for a in jax.tree.leaves(report))
    batch = max(1, min(_BATCH_TILES, _BATCH_BYTES // tile_bytes))

    def search(task: Task, key: Array, carry: Carry, order: Array) -> tuple[Result, Carry]:
        first, count, until, resume = order

        def tile(index: Array, done: tuple[Result, Carry]) -> tuple[Result, Carry]:
            results, carry = done
            carry = lax.cond(
                resume > 0, lambda: carry, lambda: loop.begin(task, layout, key, first + index)
            )
            carry = loop.proceed(task, carry, until)
            results = jax.tree.map(
                lambda rows, row: lax.dynamic_update_index_in_dim(rows, row, index, 0),
                results,
                loop.report(task, carry),
            )
            return results, carry

        empty = jax.tree.map(lambda a: jnp.zeros((batch, *a.shape), a.dtype), report)
        return lax.fori_loop(jnp.int32(0), count, tile, (empty, carry))

    idle = jax.device_put(jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), carry), device)
    jitted = tuned_jit(search, own_kernels=hooks.is_swarm_wide(task.problem))
    # Compiled ahead of time: worker threads do not see the caller's thread-local JAX settings.
    call = jitted.lower(task, key, idle, np.zeros(4, np.int32)).compile()
    return Program(call, batch, idle)


def program_for(task: Task, layout: Layout, key: Array, device: Any) -> Program:
    """The program for a task and key already on `device`; compiled only if its shapes are new."""
    leaves, structure = jax.tree.flatten((task, key))
    types = tuple(jax.typeof(leaf) for leaf in leaves)
    identity = (structure, types, layout, device, jnp.result_type(float))
    with _caching:
        turn = _turns.setdefault(identity, threading.RLock())
    with turn:  # threads wait for the program that they need, and for no other
        program = _programs.get(identity) or _build(task, layout, key, device)
        with _caching:
            _programs[identity] = program
            _programs.move_to_end(identity)
            if len(_programs) > _CACHED_PROGRAMS:
                _programs.popitem(last=False)
        return program
