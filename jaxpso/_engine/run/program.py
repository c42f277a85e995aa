"""Compiling the loop, and caching the program for each kind of search.

A search is split into its arrays and its `Form`. The arrays are arguments of the program, so all
searches of one form and layout share one compilation. A batch of searches under `vmap` gets a
program in the same way.
"""

import dataclasses
import math
import time
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpso._engine.core import pytrees
from jaxpso._engine.loop import loop
from jaxpso._engine.loop.result import Result
from jaxpso._engine.loop.task import Carry, Layout, Task
from jaxpso._engine.problem import hooks
from jaxpso._engine.run import memory
from jaxpso._engine.xla import deadlocks, devices, retracing, stored
from jaxpso._engine.xla.kernels import kernel, tuned_jit, unoptimised

_RESULT_BYTES = 2**16  # returned by each call; small, since even a single run copies all of it
_MOST_TILES = 64
_COMPILING = 2.3  # the usual time of compiling, as a multiple of that of tracing and lowering


@dataclasses.dataclass(frozen=True)
class Form:
    """A task and a key without their arrays. With equal layouts, equal forms share a program."""

    signature: tuple[Hashable, ...]
    key_types: tuple[Any, ...]  # for each leaf, None or the kind of JAX key that it is
    structure: Any = dataclasses.field(compare=False)

    def unflattened(self, arrays: Sequence[Any]) -> tuple[Task, Array]:
        pairs = zip(arrays, self.key_types, strict=True)
        typed = (a if kind is None else jax.random.wrap_key_data(a, impl=kind) for a, kind in pairs)
        return self.structure.unflatten(typed)


def flattened(task: Task, key: Array) -> tuple[Form, list[Any]]:
    leaves, structure = jax.tree.flatten((task, key))
    kinds = tuple(jax.random.key_impl(leaf) if pytrees.is_key(leaf) else None for leaf in leaves)
    form = Form(pytrees.signature(task), kinds, structure)
    return form, list(map(pytrees.without_key_type, leaves))


class Batch(NamedTuple):
    """Searches under `vmap`. Each array starts with an axis for each of `sizes`, that long or 1.

    Where a search has too few runs to fill a tile, a `group` of searches goes side by side. Tile
    numbers count through the `tiles` of the first group, then those of the second, and so on.
    """

    sizes: tuple[int, ...] = ()
    group: int = 1
    tiles: int = 1

    def each(self, function: Callable[..., Any], arrays: Any, index: Array, *carry: Any) -> Any:
        """`function(arrays, tile, *carry)` for each search of the tile with that index."""
        if not self.sizes:
            return function(arrays, index, *carry)

        def one(search: Array, *carry: Any) -> Any:
            own = arrays
            for place in jnp.unravel_index(search, self.sizes):  # past the end, it gives the last
                own = [array[0] if len(array) == 1 else array[place] for array in own]
            return function(own, index % self.tiles, *carry)

        first = index // self.tiles * self.group
        if self.group == 1:
            return one(first, *carry)
        return jax.vmap(one)(first + jnp.arange(self.group, dtype=jnp.int32), *carry)


_NO_BATCH = Batch()


@dataclasses.dataclass
class Program:
    """Runs up to `tiles` whole tiles in a call, or takes one tile a few steps further.

    `call(arrays, carry, order)` returns the tiles' results and the last one's carry. `order` holds
    the first tile, the number of tiles, the step to stop at, and whether to resume from `carry`.
    """

    call: Any
    tiles: int
    bytes: int
    blank_carry: Carry  # stands in for the carry when there is none to resume
    step_seconds: float = math.inf  # as last measured
    optimised: Callable[[], Any] | None = None  # makes a quicker `call`, if there was no time to


def _compile(
    form: Form, types: Any, layout: Layout, batch: Batch, device: Any, deadline: float, name: str
) -> tuple[Any, int, Callable[[], Any] | None]:
    """The executable, its bytes, and if the `deadline` left it unoptimised, what optimises it."""
    began, traits = time.monotonic(), dict[str, bool]()

    def begin(arrays: list[Array], tile: Array) -> Carry:
        task, key = form.unflattened(arrays)
        traits["own_kernels"] = hooks.is_swarm_wide(task.problem)
        return loop.begin(task, layout, key, tile)

    def report(arrays: list[Array], _: Array, carry: Carry) -> Result:
        return loop.report(form.unflattened(arrays)[0], carry)

    def first_report(arrays: list[Array]) -> tuple[Result, Carry]:
        carry = batch.each(begin, arrays, jnp.int32(0))
        return batch.each(report, arrays, jnp.int32(0), carry), carry

    rows, shapes = jax.eval_shape(first_report, types)
    tile_bytes = sum(a.size * a.dtype.itemsize for a in jax.tree.leaves(rows))
    tiles = max(1, min(_MOST_TILES, _RESULT_BYTES * batch.group // tile_bytes))

    def search(arrays: list[Array], carry: Carry, order: Array) -> tuple[Result, Carry]:
        first, count, until, resume = order

        def proceed(arrays: list[Array], tile: Array, carry: Carry) -> tuple[Result, Carry]:
            carry = lax.cond(resume > 0, lambda: carry, lambda: begin(arrays, tile))
            carry = loop.proceed(form.unflattened(arrays)[0], carry, until)
            return report(arrays, tile, carry), carry

        def tile(index: Array, done: tuple[Result, Carry]) -> tuple[Result, Carry]:
            result, carry = batch.each(proceed, arrays, first + index, done[1])
            return jax.tree.map(
                lambda a, row: lax.dynamic_update_index_in_dim(a, row, index, 0), done[0], result
            ), carry

        empty = jax.tree.map(lambda a: jnp.zeros((tiles, *a.shape), a.dtype), rows)
        results, carry = lax.fori_loop(jnp.int32(0), count, tile, (empty, carry))
        lanes = 2 + (batch.group > 1)
        return jax.tree.map(lambda a: a.reshape(tiles, -1, *a.shape[lanes:]), results), carry

    search.__name__ = name
    there = jax.device_put(np.int32(0), device).sharding
    carry = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=there), shapes)
    jitted = tuned_jit(search, **traits)
    compiler = deadlocks.compiler(jitted, types, carry, np.zeros(4, np.int32))
    now = time.monotonic()
    options = unoptimised() if now + _COMPILING * (now - began) > deadline else {}
    executable = compiler(**options)
    return executable, memory.needed(executable), compiler if options else None


def description(form: Form, types: Any, layout: Layout, batch: Batch = _NO_BATCH) -> str | None:
    """Text that fixes a program of jaxpso's own code; None if it holds any of the user's."""
    own = all(type(token) in (str, int) and token != pytrees.FOREIGN for token in form.signature)
    return repr((form.signature, form.key_types, types, layout, batch)) if own else None


def _zeros(shape: Any) -> Any:
    is_key = jax.dtypes.issubdtype(shape.dtype, jax.dtypes.prng_key)
    return (jnp if is_key else np).zeros(shape.shape, shape.dtype)


def _build(
    form: Form, types: Any, layout: Layout, batch: Batch, device: Any, deadline: float
) -> Program:
    executable, size, optimised = stored.load_or_make(
        lambda name: _compile(form, list(types), layout, batch, device, deadline, name),
        description(form, types, layout, batch),
        device,
    )
    results, carry = executable.out_info
    blank_carry = jax.device_put(jax.tree.map(_zeros, carry), device)
    return Program(executable, results.cost.shape[0], size, blank_carry, optimised=optimised)


def jitted(part: Callable[..., Any], tree: Any, *key: Hashable) -> Callable[..., Any]:
    """`part` under `jit`, taking the leaves of `tree`. `key` is all else that its trace reads."""
    known = part.__qualname__, pytrees.signature(tree), *key
    return retracing.programs().once(known, lambda: jax.jit(pytrees.on_leaves(part, tree)))


def as_kernel(part: Callable[..., Any], tree: Any, *key: Hashable) -> Callable[..., Any]:
    """As `jitted`, but all in one kernel. It cannot be called within another trace."""
    known = "kernel", part.__qualname__, pytrees.signature(tree), *key
    return retracing.programs().once(
        known, lambda: tuned_jit(kernel(pytrees.on_leaves(part, tree)))
    )


def program_for(
    form: Form,
    types: Any,
    layout: Layout,
    device: Any,
    batch: Batch = _NO_BATCH,
    deadline: float = math.inf,
) -> Program:
    """The program for arrays of these `types`; compiled only if its code or shapes are new.

    If optimising a new program would pass the `deadline`, that is left to the next call. So only a
    search that the clock ends can see the other rounding of an unoptimised program.
    """
    layout = layout._replace(samples=0)  # those are no part of this program
    key = form.signature, form.key_types, types, layout, batch, device
    programs, new = retracing.programs(), list[Program]()

    def build() -> Program:
        new.append(_build(form, types, layout, batch, device, deadline))
        return new[0]

    with devices.compiling_for(layout.devices), programs.lock_for(key):
        program = programs.once(key, build)
        if program.optimised is not None and not new:
            program.call, program.optimised = program.optimised(), None
        return program
