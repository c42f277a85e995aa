"""The JAX fitness and each step of the hybrid, against the plain checker."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxpso.problems.commitment import UnitCommitment, _fitness, _flips, _merge, _repair, _tables
from jaxpso.problems.commitment._fitness import by_hour, by_unit
from jaxpso.problems.commitment._tables import tables_of

UNITS, HOURS, PARTICLES = 5, 9, 4
seeds = st.integers(0, 10**6)
scores = jax.jit(_fitness.scores)


@jax.jit
def overridden(tables, x):
    return by_unit(_repair.within_minimum_times(tables.fleet, by_hour(x)))


@jax.jit
def repaired(tables, x):
    return by_unit(_repair.repaired(tables, by_hour(x)))


@jax.jit
def merged(tables, a, b):
    child = _merge.merged(tables, by_hour(a), by_hour(b))
    return by_unit(child), by_unit(_merge.in_standard_order(tables.fleet, child))


@jax.jit
def flips(tables, x, hour, wish, words):
    """Each unit's flip, its change of cost, and the spells after all of them."""
    fleet, unit = tables.fleet, jnp.arange(UNITS, dtype=jnp.int32)
    spells = _flips.spells_of(fleet, by_hour(x[None]))[0]
    a, b, legal = _flips.hours_to_flip(fleet, spells[hour + 1], HOURS, hour, wish, words)
    a, b = jnp.where(legal, a, 0), jnp.where(legal, b, 0)
    flip = _flips.flips_of(spells, unit, spells[hour + 1], a, b)

    def make(unit, spells):
        own = jax.tree.map(lambda part: part[unit], flip)
        return jnp.where(legal[unit], _flips.flipped(spells, unit, own), spells)

    after = jax.lax.fori_loop(0, UNITS, make, spells)
    afresh = _flips.spells_of(fleet, after[None, 1:-1, 0] > 0)[0]
    return a, b, jnp.where(legal, _flips.switching_change(fleet, flip, HOURS), 0), after, afresh


def drawn(small_case, seed):
    case, random = small_case(seed, UNITS, HOURS), np.random.default_rng(seed)
    return case, tables_of(case), random.random((PARTICLES, UNITS, HOURS)) < 0.6


def unit_rules(case, x):
    return [rule for rule in case.check(x).broken if rule.startswith("unit")]


@given(seeds)
def test_the_fitness_agrees_with_the_checker(small_case, seed):
    case, tables, x = drawn(small_case, seed)
    x = np.asarray(repaired(tables, x)) if seed % 2 else x
    for bits, cost, violation, _ in zip(x, *scores(tables, x), strict=True):
        check = case.check(bits)
        assert violation == pytest.approx(check.violation, abs=1e-3)
        assert (violation == 0) == check.feasible
        if not any("the demand of" in rule for rule in check.broken):
            assert cost == pytest.approx(check.cost, abs=0.02)


@pytest.mark.parametrize(("more_mw", "feasible"), [(0, True), (1e-4, False)])
def test_just_enough_reserve_is_told_from_just_too_little(more_mw, feasible):
    capacity = [4550.1, 1300.2, 162.3, 55.7, 900]
    case = UnitCommitment(
        max_mw=capacity, cost_linear=1, demand_mw=[5000] * HOURS, reserve_mw=1068.3 + more_mw
    )
    x = np.ones((PARTICLES, UNITS, HOURS), bool)
    x[:, -1] = False
    assert case.check(x[0]).feasible == feasible
    assert (scores(tables_of(case), x)[1][0] == 0) == feasible


def test_a_thinned_table_stays_close(monkeypatch):
    random = np.random.default_rng(0)
    case = UnitCommitment(
        max_mw=random.uniform(50, 400, 200),
        cost_linear=random.uniform(15, 30, 200),
        cost_quadratic=random.uniform(0.001, 0.01, 200),
        demand_mw=[9000, 30000],
    )
    monkeypatch.setattr(_tables, "MAX_BREAKPOINTS", 100)
    x = np.ones(case.shape)
    assert jax.jit(UnitCommitment.evaluate)(case, x)[0] == pytest.approx(case.check(x).cost, 1e-5)


@given(seeds)
def test_equation_9_overrides_only_what_it_must(small_case, seed):
    case, tables, x = drawn(small_case, seed)
    legal = np.asarray(overridden(tables, x))
    assert not any(unit_rules(case, bits) for bits in legal)
    assert (overridden(tables, legal) == legal).all()


@given(seeds)
def test_the_repair_meets_the_reserve_and_leaves_feasible_schedules_alone(small_case, seed):
    case, tables, x = drawn(small_case, seed)
    once = np.asarray(repaired(tables, x))
    for bits, again in zip(once, repaired(tables, once), strict=True):
        check = case.check(bits)
        assert all("above the demand" in rule for rule in check.broken)
        assert not check.feasible or (bits == again).all()


@given(seeds)
def test_a_flip_is_legal_and_priced_exactly(small_case, seed):
    case, tables, x = drawn(small_case, seed)
    before, random = np.asarray(overridden(tables, x))[0], np.random.default_rng(seed)

    def switching(bits):
        dispatch = case.dispatch(bits)
        return dispatch.start_cost.sum() + dispatch.shutdown_cost.sum()

    for hour in np.arange(HOURS, dtype=np.int32):
        wish = np.int32(random.integers(hour + 1)), np.int32(hour + random.integers(1, 5))
        words = random.integers(2**32, size=UNITS, dtype=np.uint32)
        a, b, change, spells, afresh = map(np.asarray, flips(tables, before, hour, wish, words))
        after = before ^ ((a[:, None] <= np.arange(HOURS)) & (np.arange(HOURS) < b[:, None]))
        assert not unit_rules(case, after)
        assert change.sum() == pytest.approx(switching(after) - switching(before), abs=0.01)
        assert (after == spells[1:-1, 0].T).all()
        assert (spells == afresh).all()
        before = after


@given(seeds)
def test_a_merge_is_legal_and_no_worse_than_either_parent(small_case, seed):
    case, tables, x = drawn(small_case, seed)
    a, b = repaired(tables, x), repaired(tables, ~x)
    for family in zip(a, b, *merged(tables, a, b), strict=True):
        *parents, child, reordered = map(case.check, family)
        assert not unit_rules(case, family[2])
        assert child.violation <= min(parent.violation for parent in parents) + 1e-3
        assert child.cost <= min((p.cost for p in parents if p.feasible), default=np.inf) + 0.01
        assert (reordered.cost, reordered.violation) == pytest.approx((child.cost, child.violation))


def test_a_merge_takes_the_better_window_from_each_parent():
    case = UnitCommitment(max_mw=[10] * UNITS, cost_linear=1, cost_fixed=5, demand_mw=[5] * HOURS)
    best = np.zeros((PARTICLES, UNITS, HOURS), bool)
    best[:, 0] = True
    a, b = best.copy(), best.copy()
    a[:, 1, 3:5], b[:, 2, :2], b[:, 3, 7:] = True, True, True
    assert (merged(tables_of(case), a, b)[0] == best).all()
