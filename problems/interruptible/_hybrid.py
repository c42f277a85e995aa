"""The hybrid swarm: sampled schedules are trimmed and annealed, and bests exchange parts."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpso._engine import random
from jaxpso._engine.kernels import kernel
from jaxpso._engine.problem import Plan, whole_swarm
from jaxpso._engine.state import State
from jaxpso._engine.swarm import BPSO, Constraints
from jaxpso.problems.interruptible._anneal import Effort, anneal, effort
from jaxpso.problems.interruptible._fitness import Fitness, by_hour, by_particle

if TYPE_CHECKING:
    from jaxpso.problems.interruptible._model import InterruptibleLoads


class Annealed(Fitness):
    moves_from_sample = True

    def __init__(self, problem: "InterruptibleLoads", long=200, short=50, **k) -> None:
        super().__init__(problem)
        loads, hours = self.shape
        self.order = self.capacity.argsort().astype(np.int32)
        self.rank = self.order.argsort().astype(np.int32)
        self.long = effort(loads * hours * long, loads, hours)
        self.short = effort(loads * hours * short, loads, hours)
        self.k = {
            n: np.float32(v)
            for n, v in (
                dict(
                    drop=0,
                    ilo=0.5,
                    ihi=1,
                    mlo=0.2,
                    mhi=0.7,
                    splice=0.5,
                    group=0,
                    wlo=0.2,
                    whi=0.7,
                    margin=24,
                )
                | k
            ).items()
        }

    @whole_swarm
    def repair(self, key: Array, x: Array, state: State) -> Array:
        x = jnp.where((state.velocity == 0) & (state.iteration > 0) & (self.k["drop"] > 0), 0, x)
        return by_particle(kernel(self.trimmed)(by_hour(x)))

    @whole_swarm
    def improve(self, key: Array, x: Array, state: State) -> Array:
        keys = random.words(jax.random.key_data(key), (len(x), 3))
        off = by_hour(x)
        misfit = (
            jnp.abs(self.curtailed(off) - self.required[:, None]).astype(jnp.float32).sum(axis=0)
            / self.required.astype(jnp.float32).sum()
        )
        k = self.k
        heat = jnp.where(
            misfit > 0.4, 1, k["ilo"] + (k["ihi"] - k["ilo"]) * random.unit(keys[:, 2])
        )
        return self._annealed(self.long, keys, off, jnp.ones((len(x), len(off)), bool), heat)

    @whole_swarm
    def merge(self, key: Array, a: Array, b: Array) -> Array:
        loads, hours = self.shape
        k = self.k
        keys = random.words(jax.random.key_data(key), (len(a), 8 + loads))
        u = random.unit(keys)
        width = hours * (k["wlo"] + (k["whi"] - k["wlo"]) * u[:, 2])
        distance = (
            jnp.abs(jnp.arange(hours, dtype=jnp.float32)[None] + 0.5 - hours * u[:, 3:4])
            - width[:, None] / 2
        )
        take = ((distance < 0) & (u[:, 5:6] < k["splice"]))[:, None, :] | (u[:, 8:] < k["group"])[
            :, :, None
        ]
        off = kernel(self.trimmed)(by_hour(jnp.where(take, a, b)))
        heat = k["mlo"] + (k["mhi"] - k["mlo"]) * u[:, 4]
        return self._annealed(self.short, keys, off, distance < k["margin"], heat)

    def _annealed(self, length: Effort, keys: Array, off: Array, free: Array, heat: Array) -> Array:
        each = keys[:, :2], off.transpose(2, 0, 1), free, heat
        done = kernel(lambda: lax.map(lambda one: anneal(self, self.order, length, *one), each))()
        return done.transpose(0, 2, 1)


def plan(problem: "InterruptibleLoads", constraints: Constraints) -> Plan:
    swarm = BPSO(particles=4, cognitive=4.0, social=4.0, v_max=8.0, constraints=constraints)
    return Plan(Annealed(problem), swarm, runs=2, iterations=30, timed_patience=40)
