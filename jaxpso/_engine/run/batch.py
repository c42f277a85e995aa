"""Whole searches on all cores, for a caller's program that waits for them.

That program may be holding any of XLA's threads, so these run on a CPU client of their own, and
need nothing from it.
"""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpso._engine.loop import loop
from jaxpso._engine.loop.loop import Layout, Task
from jaxpso._engine.problem import hooks
from jaxpso._engine.run import memory, program
from jaxpso._engine.xla import contexts, devices
from jaxpso._engine.xla.kernels import tuned_jit

_CALLS_A_WORKER = 8  # so that workers end at about the same time


class Batch:
    """A compiled batch of searches of shape `sizes`, called with their arrays in NumPy.

    The work is cut into pieces: one tile of one search, or, where a search has too few runs to fill
    a tile, several whole searches side by side.
    """

    @contexts.without_debug_checks()
    def __init__(
        self,
        unpack: Callable[[Any], tuple[Task, Array]],
        types: Sequence[Any],
        layout: Layout,
        runs: int,
        sizes: tuple[int, ...],
        workers: int,
    ) -> None:
        searches = math.prod(sizes)
        group = max(1, min(layout.tile // runs, searches // workers))
        if searches > 1 or runs == 1:
            layout = layout._replace(tile=min(layout.tile, runs))
        self.sizes, self.runs, self.tiles = sizes, runs, -(-runs // layout.tile)
        self.pieces = -(-searches // group) * self.tiles
        self.share = -(-self.pieces // (_CALLS_A_WORKER * workers))
        tiles, share = self.tiles, self.share

        def one_tile(arrays: list[Array], search: Array, tile: Array) -> list[Array]:
            places = jnp.unravel_index(search, sizes) if sizes else ()  # past the end: the last

            def own(array: Array) -> Array:
                for place in places:
                    array = array[0] if len(array) == 1 else array[place]
                return array

            task, key = unpack(map(own, arrays))
            return jax.tree.leaves(loop.whole_tile(task, layout, key, tile))

        def piece(arrays: list[Array], index: Array) -> list[Array]:
            members = index // tiles * group + jnp.arange(group, dtype=jnp.int32)
            return loop.each_run(lambda search: one_tile(arrays, search, index % tiles), members)

        def pieces(arrays: list[Array], first: Array, count: Array) -> list[Array]:
            traced = jax.jit(piece, inline=True)  # once, for its shapes and for the loop

            def add(index: Array, done: list[Array]) -> list[Array]:
                pairs = zip(done, traced(arrays, first + index), strict=True)
                return [lax.dynamic_update_index_in_dim(rows, row, index, 0) for rows, row in pairs]

            shapes = traced.eval_shape(arrays, first)
            empty = [jnp.zeros((share, *a.shape), a.dtype) for a in shapes]
            return lax.fori_loop(jnp.int32(0), count, add, empty)

        with jax.core.eval_context(), devices.aiming_at(layout.devices):
            there = jax.device_put(np.int32(0), devices.private_cpu("batches")).sharding
            inputs = [
                jax.ShapeDtypeStruct(t.shape, t.dtype, sharding=there, weak_type=t.weak_type)
                for t in types
            ]
            task = jax.eval_shape(lambda a: unpack(x[(0,) * len(sizes)] for x in a)[0], inputs)
            jitted = tuned_jit(pieces, own_kernels=hooks.is_swarm_wide(task.problem))
            self.call, size = program.compiled(jitted, inputs, np.int32(0), np.int32(0))
        workers = min(workers, self.pieces)
        self.workers = memory.calls_that_fit(
            size, workers, task.swarm.particles, devices.private_cpu("batches")
        )
        self.wide = jax.config.values["jax_enable_x64"]

    def __call__(self, *arrays: np.ndarray) -> list[np.ndarray]:
        @contexts.without_debug_checks()
        def run(first: int) -> list[np.ndarray]:
            count = min(self.share, self.pieces - first)
            with jax.enable_x64(self.wide), jax.core.eval_context():
                found = self.call(placed, np.int32(first), np.int32(count))
            return [np.asarray(rows)[:count] for rows in found]

        def joined(*parts: np.ndarray) -> np.ndarray:
            rows = np.concatenate(parts)  # (groups x tiles, members, lanes, ...)
            rest = rows.shape[3:]
            rows = rows.reshape(-1, self.tiles, *rows.shape[1:]).swapaxes(1, 2)
            rows = rows.reshape(-1, self.tiles * rows.shape[3], *rest)
            return rows[: math.prod(self.sizes), : self.runs].reshape(*self.sizes, self.runs, *rest)

        placed, firsts = list(arrays), range(0, self.pieces, self.share)
        if len(firsts) > 1:
            with jax.enable_x64(self.wide), jax.core.eval_context():
                placed = jax.device_put(placed, devices.private_cpu("batches"))
        if self.workers == 1:
            return list(map(joined, *map(run, firsts)))
        with ThreadPoolExecutor(self.workers) as pool:
            return list(map(joined, *pool.map(run, firsts)))
