"""The fitness, hooks and default settings of each method, for a case with ramps and the like."""

import copy
import dataclasses
import math
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpso import BPSO, State
from jaxpso.extend import Constraints, Method, Plan, Search, geometric, kernel, random, whole_swarm
from jaxpso.problems.commitment import _search, _tables
from jaxpso.problems.commitment._coupled import anneal, fitness, recommit
from jaxpso.problems.commitment._coupled.tables import Tables, tables_of
from jaxpso.problems.commitment._details import ARGUMENTS, details_of

if TYPE_CHECKING:
    from jaxpso.problems.commitment._model import UnitCommitment

# These were found by trial. Costs are in a unit's capacity times the typical price.
_DISPATCH_WORK, _SWEEPS = 100_000, (120, 2000)  # unit-hours in an evaluation, and its sweeps
_RESTART_FROM = 0.02  # a sample that differs from both bests in this share of bits is a restart
_NARROWEST_H = 6.0  # the least width of a window
_SMALL = 500  # unit-hours, up to which annealing is used too
_KICKS = 40  # this over the unit-hours is the share of particles that make only forced changes
_FORCE = 1e5  # the cost that forces a bit
_NOISE = 0.1, 2.0  # the range of its scale, times the units
_FIRST_WEIGHT = 3.0, 30.0  # at most, with and without a restart; in typical prices per peak demand
_LAST_WEIGHT = 10.0  # per typical unit
_PRICE_STEP = 0.1, 1.0
_MARGIN = 0.005  # of a typical unit


class Fitness(_search.OnTables):
    """The cost and violation of schedules, with no hooks."""

    def __init__(self, case: "UnitCommitment") -> None:
        super().__init__(tables_of(case))
        self.dispatch_sweeps = np.int32(np.clip(_DISPATCH_WORK // np.prod(case.shape), *_SWEEPS))

    @whole_swarm
    def evaluate(self, x: Array) -> tuple[Array, Array]:
        on = x.astype(bool).transpose(1, 2, 0)
        cost, violation = fitness.hourly(self.tables, on, jnp.asarray(self.dispatch_sweeps))
        return cost.sum(axis=0), violation.sum(axis=0)


class Classic(Fitness):
    """This fitness with the paper's Eq. (9) and the priority list, which both ignore ramps."""

    def __init__(self, case: "UnitCommitment", rules: Search) -> None:
        super().__init__(case)
        self.rules: Any = rules

    @whole_swarm
    def init(self, key: Array, particles: int) -> Array:
        if hasattr(self.rules, "init"):
            return self.rules.init(key, particles)
        return random.bits(jax.random.key_data(key), (particles, *self.shape))

    @whole_swarm
    def repair(self, key: Array, x: Array, state: State) -> Array:
        units = self.tables.units
        return (self.rules.repair(key, x, state) | units.held_on[None]) & ~units.held_off[None]


class Hybrid(Fitness):
    moves_from_sample = True

    @whole_swarm
    def improve(self, key: Array, x: Array, state: State) -> Array:
        """In a small case, every other step anneals the particles' bests instead."""
        if math.prod(self.shape) > _SMALL:
            return self._recommitted(key, x, state)
        return lax.cond(state.iteration % 2 == 0, self._recommitted, self._annealed, key, x, state)

    def _annealed(self, key: Array, x: Array, state: State) -> Array:
        tables = self.tables
        on = state.personal_position.astype(tables.price.dtype).transpose(1, 2, 0)
        stuck = state.best_violation > 0
        return anneal.annealed(tables, jax.random.key_data(key), on, stuck).transpose(2, 0, 1)

    def _recommitted(self, key: Array, x: Array, state: State) -> Array:
        """Recommit each sample. One that is far from both its bests is only a random start."""
        tables, (particles, units, hours), bits = self.tables, x.shape, x.astype(jnp.int8)
        on = x.astype(tables.price.dtype).transpose(1, 2, 0)
        differs = (bits != state.personal_position) & (bits != state.best_position[None])
        far = differs.sum(axis=(1, 2), dtype=jnp.int32) > 2 + int(_RESTART_FROM * units * hours)
        settings = _settings(tables, jax.random.key_data(key), on, far | (state.iteration == 0))
        on = kernel(recommit.recommitted)(tables, settings, on.reshape(units, -1))
        return on.reshape(units, hours, particles).transpose(2, 0, 1)


def _settings(tables: Tables, keys: Array, on: Array, restart: Array) -> recommit.Settings:
    """Each particle's settings for one step, for samples (units, hours, particles).

    Outside a random window, units are pulled to their sampled bits. Inside it their costs get
    noise, and a unit or two are forced to switch for some hours. In a small case prices are a poor
    guide, so some particles make only those forced changes (a *kick*).
    """
    (units, hours, particles), real, restart = on.shape, on.dtype, restart[None, None]
    draw = random.unit(random.words(keys, (8, 1, 1, particles))).astype(real)
    own = random.unit(random.words(keys[::-1], (4, units, 1, particles))).astype(real)
    from_middle = jnp.arange(hours, dtype=real)[None, :, None] + 0.5 - hours * draw[0]
    width = geometric(_NARROWEST_H, float(max(hours, 48)), draw[1])
    free = (jnp.abs(from_middle) <= width / 2) | restart
    kick = (draw[2] < min(0.5, _KICKS / (units * hours))) & ~restart

    shift = (own[0] - 0.5) * jnp.minimum(width, hours) / 2
    span = jnp.abs(from_middle - shift) <= geometric(1.0, hours, own[1]) / 2
    forced = span & (own[2] * units < 2 * jnp.where(kick, 1, draw[3])) & ~restart
    mostly_on = jnp.where(span, 2 * on - 1, 0).sum(axis=1, keepdims=True) > 0
    pull = (1 - 2 * on) * jnp.where(kick, _FORCE, (~free).astype(real))
    pull = jnp.where(forced, jnp.where(mostly_on, _FORCE, -_FORCE), pull)
    cauchy = jnp.clip(jnp.tan(np.pi * (own[3] - 0.5)) / units, -30, 30)
    noise = jnp.where(free, cauchy * geometric(*_NOISE, draw[4]), 0)
    worth = tables.typical_price * jnp.minimum(tables.units.high_mw, tables.peak_mw)[..., None]

    first = geometric(1.0, jnp.where(restart, *_FIRST_WEIGHT), draw[5])
    # The best schedule of a small case often meets a limit exactly.
    margin = jnp.where(draw[6] < min(0.25, 250 / (units * hours)), 0, _MARGIN)
    step = geometric(*_PRICE_STEP, draw[7])
    first, margin, step = (jnp.broadcast_to(a, free.shape).ravel() for a in (first, margin, step))
    return recommit.Settings(
        first_weight=first * tables.typical_price / tables.peak_mw,
        last_weight=_LAST_WEIGHT * tables.typical_price / tables.typical_mw,
        price_step=step,
        margin_mw=margin * tables.typical_mw,
        pull=(worth * pull).reshape(units, -1),
        noise=(worth * noise).reshape(units, -1),
        salt=(keys[0] >> 12).astype(jnp.int32),
    )


def _without_details(case: "UnitCommitment") -> "UnitCommitment":
    """The closest case of the basic model, for the priority list."""
    details, plain = details_of(case), copy.copy(case)
    for name in (*ARGUMENTS, "storage", "network"):
        vars(plain).pop(name, None)
    units = tables_of(case).units  # whose times are whole periods
    plain.min_up_h, plain.min_down_h = units.min_up_h, units.min_down_h
    plain.initial_h, plain.cold_after_h = units.initial_h, case.cold_after_h.astype(np.int32)
    plain.cost_fixed = case.cost_fixed + details.curve_cost[:, -1]
    plain.demand_mw = case.demand_mw - details.renewable_min_mw
    plain.reserve_mw = case.reserve_mw + details.renewable_min_mw - details.renewable_max_mw
    return plain


def plan(
    case: "UnitCommitment", method: Method, constraints: Constraints | None, iterations: int | None
) -> Plan:
    units, hours = case.shape
    if method == "classic":
        paper = _search.plan(
            _tables.tables_of(_without_details(case)), method, constraints, iterations
        )
        runs = int(np.clip(5000 // (units * hours), 2, paper.runs))
        return dataclasses.replace(paper, search=Classic(case, paper.search), runs=runs)
    size = units * hours
    particles = 16 if size <= 10_000 else 4 if size <= 200_000 else 2
    swarm = BPSO(
        particles, None, 8.0, 16.0, max(8.0, np.log(size)), constraints=constraints or "rank"
    )
    return Plan(
        Hybrid(case),
        swarm,
        runs=8 if size <= _SMALL else 2,
        iterations=100,
        patience=30 if size <= 10_000 else 10,
        scalar_loops=True,
        timed_patience=60,
    )
