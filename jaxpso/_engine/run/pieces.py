"""The hybrid's program in three pieces, for a search whose time limit pays for compiling.

Tracing, and most of XLA's work on one program, use one core. Here each piece compiles while the
next is traced: what lies between two cycles, the particles' loop and the scout's loop. The host
calls them in turn, which costs little in a long run, but would in many short ones.
"""

import dataclasses
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jaxpso._engine.algorithms.hybrid import schedule
from jaxpso._engine.algorithms.hybrid.run import Stepper
from jaxpso._engine.algorithms.hybrid.state import Hybrid
from jaxpso._engine.loop import loop
from jaxpso._engine.loop.loop import Carry, Layout, Task
from jaxpso._engine.loop.result import Result
from jaxpso._engine.problem import hooks, tracing
from jaxpso._engine.run import memory, program
from jaxpso._engine.xla import deadlocks
from jaxpso._engine.xla.kernels import kernel, tuned_jit


def suits(task: Task, layout: Layout) -> bool:
    return isinstance(task.swarm, Hybrid) and layout.tile == 1


def _cycle(scouting: bool, task: Task, key: Array, carry: Carry, until: Array) -> Carry:
    """Step until the cycle or the run has ended, or `until` steps have been taken in all."""
    settings = dataclasses.replace(task.swarm, gradient=scouting)
    stepper = Stepper(settings, task.problem, carry.state.best_position.shape[1:])

    def goes_on(carry: Carry) -> Array:
        cycle = carry.state.schedule
        return carry.running & ((carry.state.iteration < until) & (cycle.step < cycle.length))[0]

    return lax.while_loop(goes_on, partial(loop.hybrid_step, task, stepper.within_cycle), carry)


def build(task: Task, layout: Layout, key: Array, device: Any) -> program.Program:
    """A program that takes one run further in each call, as the whole program would."""
    leaves, scouts, zero = jax.tree.leaves((task, key)), [], np.int32(0)

    def between(task: Task, key: Array, carry: Carry, run: Array, resume: Array) -> Any:
        stepper = Stepper(task.swarm, task.problem, layout.shape)
        scouts.append(stepper.slopes is not None)
        carry = lax.cond(resume > 0, lambda: carry, lambda: loop.begin(task, layout, key, run))
        carry = carry._replace(state=loop.each_run(kernel(stepper.renewed), carry.state))
        return jax.tree.map(lambda row: row[None], loop.report(task, carry)), carry

    begin = tracing.on_leaves(lambda task, key, run: loop.begin(task, layout, key, run), task, key)
    shapes = program.placed_on(device, jax.eval_shape(begin, leaves, zero))
    with ThreadPoolExecutor(3) as pool:

        def started(function: Callable[..., Any], *order: Any) -> Future[Any]:
            on_leaves = tracing.on_leaves(function, task, key)
            jitted = tuned_jit(on_leaves, own_kernels=hooks.is_swarm_wide(task.problem))
            return pool.submit(deadlocks.compiler(jitted, leaves, shapes, *order))

        pending = [started(between, zero, zero), started(partial(_cycle, False), zero)]
        if any(scouts):
            pending.append(started(partial(_cycle, True), zero))
    renew, *cycles = (done.result() for done in pending)

    def call(leaves: list[Any], carry: Carry, order: np.ndarray) -> tuple[Result, Carry]:
        run, _, until, resume = order
        if not resume:
            carry = renew(leaves, carry, run, zero)[1]
        while True:
            scouting = not schedule.anneals(np.asarray(carry.state.schedule.mode)[0])
            result, carry = renew(leaves, cycles[scouting](leaves, carry, until), run, zero + 1)
            if not carry.running or np.asarray(carry.state.iteration)[0] >= until:
                return result, carry

    size = max(map(memory.needed, (renew, *cycles)))
    return program.Program(call, 1, size, shapes)
