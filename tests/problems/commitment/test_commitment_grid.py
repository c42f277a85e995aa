"""Lines, stores and periods of any length, against the rules written out plainly."""

import dataclasses
import itertools
import math

import jax
import numpy as np
import pytest
from scipy import optimize

import jaxpso
from jaxpso import InputError
from jaxpso.cases import load_commitment, read_grid
from jaxpso.problems import certify
from jaxpso.problems.commitment import UnitCommitment, _exact, solve_scenarios
from jaxpso.problems.grid import Grid

RING = [(0, 1), (1, 2), (2, 3), (3, 0), (0, 2)]


def random_arguments(seed, units=3, hours=3):
    random = np.random.default_rng(seed)

    def some(*values, size=units):
        return random.choice(values, size)

    grid = Grid(
        tuple("abcd"),
        RING,
        load_mw=some(0, 1, 2, size=4) + np.eye(4)[3],
        reactance_pu=some(0.1, 0.2, size=5),
        rating_mw=some(25, 40, 70, size=5) * units / 3,
    )
    storage = {
        name: {
            "bus": random.choice(grid.buses),
            "power_mw": random.choice([10, 25]),
            "charge_mw": random.choice([10, 25]),
            "energy_mwh": random.choice([10, 40]),
            "efficiency": random.choice([0.7, 0.9, 1]),
            "initial_mwh": random.choice([None, None, 5]),
        }
        for name in ("cell", "lake")
    }
    return {
        "min_mw": some(0, 10, 30),
        "max_mw": some(50, 80),
        "cost_linear": some(10, 20, 45) + np.arange(units),
        "cost_fixed": some(0, 100, 300),
        "start_hot": some(0, 50),
        "start_cold": some(50, 400),
        "cold_after_h": some(1, 2),
        "min_up_h": some(0, 1, 3),
        "min_down_h": some(0, 1, 2),
        "initial_h": some(-5, -1, 1, 9),
        "ramp_up_mw": some(40, 200),
        "ramp_down_mw": some(40, 200),
        "demand_mw": some(40, 70, 110, size=hours) * units / 3,
        "reserve_mw": some(0, 8, size=hours),
        "renewable_max_mw": {bus: some(5, 20, 50, size=hours) for bus in "ac"},
        "period_h": random.choice([0.5, 1, 2]),
        "bus": some(*grid.buses),
        "grid": grid,
        "storage": storage,
    }


def switching_cost(given, x):
    """inf if a minimum time is broken."""
    cost = 0.0
    for unit, row in enumerate(x):
        held = given["initial_h"][unit]
        for on in row:
            if on != (held > 0):
                if abs(held) < given["min_down_h" if on else "min_up_h"][unit]:
                    return math.inf
                hot = -held <= given["cold_after_h"][unit]
                cost, held = cost + on * given["start_hot" if hot else "start_cold"][unit], 0
            held += given["period_h"] * (1 if on else -1)
    return cost


def running_cost(given, x):
    """A dense programme over outputs, stores and voltage angles; inf if there is no dispatch."""
    (units, hours), grid, length = x.shape, given["grid"], given["period_h"]
    basis = np.eye((2 * units + 12) * hours + 1)
    columns, one = basis[:-1].reshape(-1, hours, len(basis)), basis[-1]
    p, r, wind, charge, discharge, level, angle = np.split(
        columns, np.cumsum([units, units, 2, 2, 2, 2])
    )
    rows, zero = [], []  # each is at most 0, or is 0

    def within(value, low, high):
        rows.extend([low * one - value, value - high * one])

    for t in range(hours):
        share = grid.load_mw / grid.load_mw.sum()
        net = dict(zip(grid.buses, np.outer(-share * given["demand_mw"][t], one), strict=True))
        rows.append(given["reserve_mw"][t] * one - r[:, t].sum(axis=0))
        for i, bus in enumerate(given["bus"]):
            low, high = given["min_mw"][i] * x[i, t], given["max_mw"][i] * x[i, t]
            up, down = given["ramp_up_mw"][i] * length, given["ramp_down_mw"][i] * length
            rows += [low * one - p[i, t], -r[i, t], p[i, t] + r[i, t] - high * one]
            if not (x[i, t - 1] if t else given["initial_h"][i] > 0):
                rows.append(p[i, t] + r[i, t] - (low + up) * one)
            elif t and x[i, t]:
                rows.append(p[i, t] + r[i, t] - p[i, t - 1] - up * one)
                rows.append(p[i, t - 1] - p[i, t] - down * one)
            if t + 1 < hours and not x[i, t + 1]:
                rows.append(p[i, t] - (low + down) * one)
            net[bus] += p[i, t]
        for k, (bus, mw) in enumerate(given["renewable_max_mw"].items()):
            within(wind[k, t], 0, mw[t])
            net[bus] += wind[k, t]
        for k, store in enumerate(given["storage"].values()):
            within(charge[k, t], 0, store["charge_mw"])
            within(discharge[k, t], 0, store["power_mw"])
            within(level[k, t], 0, store["energy_mwh"])
            stored = length * (store["efficiency"] * charge[k, t] - discharge[k, t])
            zero.append(level[k, t] - level[k, t - 1] - stored)
            if store["initial_mwh"] is not None:
                zero.append(level[k, -1] - store["initial_mwh"] * one)
            net[store["bus"]] += discharge[k, t] - charge[k, t]
        for line, (a, b) in enumerate(grid.lines):
            flow = (angle[a, t] - angle[b, t]) / grid.reactance_pu[line]
            within(flow, -grid.rating_mw[line], grid.rating_mw[line])
            net[grid.buses[a]] -= flow
            net[grid.buses[b]] += flow
        zero += net.values()
    limits = [side for m in map(np.array, (rows, zero)) for side in (m[:, :-1], -m[:, -1])]
    found = optimize.linprog(given["cost_linear"] @ p.sum(axis=1)[:, :-1], *limits, (None, None))
    return math.inf if found.status else length * (found.fun + given["cost_fixed"] @ x.sum(axis=1))


def true_cost(given, x):
    cost = switching_cost(given, x)
    return cost + running_cost(given, x) if cost < math.inf else cost


@pytest.mark.parametrize("seed", range(4))
def test_the_checker_and_the_bounds_follow_the_rules(seed):
    case = UnitCommitment(**(given := random_arguments(seed)))
    bound, best = _exact.refined(case, None, 60)
    assert bound == pytest.approx(true_cost(given, best), abs=5e-3)
    for x in [best, *(np.random.default_rng(seed).random((8, 3, 3)) < 0.8)]:
        check, cost = case.check(x), true_cost(given, x)
        assert (check.cost if check.feasible else math.inf) == pytest.approx(cost, abs=1e-3)
        assert cost >= bound - 5e-3
    assert 0 < _exact._first_bound(case._with_schedule(best)[0], best, math.inf) <= bound + 5e-3


@pytest.mark.slow
def test_the_swarm_equals_brute_force():
    everything = np.reshape(list(itertools.product((0, 1), repeat=9)), (-1, 3, 3))
    for seed in range(10, 16):
        case = UnitCommitment(**(given := random_arguments(seed)))
        least = min(true_cost(given, x) for x in everything)
        result = jaxpso.solve(case, key=0, runs=2)
        assert (result.best_cost if result.feasible.any() else math.inf) == pytest.approx(least)
        assert least == math.inf or certify(case, result.best_position).optimal


@pytest.mark.slow
def test_a_meshed_grid_with_more_lines_than_are_watched():
    """Also with short periods, where a store's level is tied over many of them."""
    grid, units = read_grid("ieee30-split"), load_commitment("uc10")
    case = UnitCommitment(
        **units._unit_columns(),
        demand_mw=np.interp(np.arange(48) / 2, np.arange(24), units.demand_mw),
        period_h=0.5,
        grid=dataclasses.replace(grid, rating_mw=5.5 * grid.rating_mw),
        bus=[1, 2, 22, 27, 13, 23, 5, 8, 7, 21],
        storage={"lake": {"bus": 12, "power_mw": 100, "energy_mwh": 400, "efficiency": 0.8}},
    )
    result = jaxpso.solve(case, key=0, runs=1, iterations=20)
    assert result.feasible.all() and len(case.flows(result.best_position).binding_lines) > 0
    assert certify(case, result.best_position, time_limit=5).gap < 0.01


@pytest.mark.slow
def test_a_store_carries_the_night_through_many_short_periods():
    """No unit need run while the sun or the store can serve the demand."""
    hour, size = np.arange(96) / 4, np.array([3, 5, 5, 2])
    case = UnitCommitment(
        max_mw=size,
        min_mw=0.3 * size,
        cost_linear=[240, 180, 190, 230],
        cost_fixed=30 * size,
        start_hot=20 * size,
        min_up_h=2,
        demand_mw=5.4 + 2.7 * np.sin((hour - 10) * np.pi / 12),
        renewable_max_mw=14 * np.sin((hour - 6) * np.pi / 12).clip(0),
        storage={"cell": {"power_mw": 7, "energy_mwh": 30, "efficiency": 0.88}},
        period_h=0.25,
    )
    result = jaxpso.solve(case, key=0, runs=2, iterations=10)
    assert certify(case, result.best_position, time_limit=4).gap < 0.01


def triangle(**changes):
    """Two thirds of what bus 1 sends to bus 3 take the direct line, which carries 60 MW."""
    lines = {"reactance_pu": [0.1] * 3, "rating_mw": [np.inf, np.inf, 60]}
    given = {
        "units": ["steam", "gas"],
        "max_mw": [200, 200],
        "cost_linear": [10, 50],
        "demand_mw": [60, 120],
        "bus": [1, 2],
        "grid": Grid((1, 2, 3), [(0, 1), (1, 2), (0, 2)], load_mw=[0, 0, 1], **lines),
    }
    return UnitCommitment(**given | changes)


@pytest.mark.parametrize("period_h", [1, 0.25])
def test_prices_are_per_mwh_at_each_bus(period_h):
    case, on = triangle(period_h=period_h), np.ones((2, 2))
    flows = case.flows(on)
    np.testing.assert_allclose(flows.flow_mw.T, [[20, 20, 40], [0, 60, 60]], atol=1e-6)
    np.testing.assert_allclose(flows.bus_price.T, [[10, 10, 10], [10, 50, 90]])
    np.testing.assert_allclose(flows.line_price.T, [[0, 0, 0], [0, 0, 120]])
    np.testing.assert_allclose(case.dispatch(on).price, [10, 90])
    assert flows.binding_lines.tolist() == [2]


def test_an_overload_names_its_line_and_hour():
    broken = triangle().check([[1, 1], [0, 0]]).broken
    assert broken == ("hour 2: line 1-3 carries 80 MW, above its rating of 60 MW",)


def test_a_store_behind_a_line_relieves_it():
    case = triangle(storage={"cell": {"bus": 3, "power_mw": 30, "energy_mwh": 30}})
    assert case.check([[1, 1], [0, 0]]).cost == pytest.approx(1800)
    np.testing.assert_allclose(case.stores([[1, 1], [0, 0]]).level_mwh, [[30, 0]], atol=1e-6)


def test_a_case_on_a_grid_takes_a_demand_of_another_length():
    assert triangle().with_demand([30, 60, 90], 0).check(np.ones((2, 3))).cost == pytest.approx(
        1800
    )


def test_a_store_holds_no_reserve():
    storage = {"cell": {"power_mw": 50, "energy_mwh": 99}}
    case = UnitCommitment(
        max_mw=[100], cost_linear=9, demand_mw=[95], reserve_mw=9, storage=storage
    )
    assert "the spinning reserve is 5 MW" in case.check([[1]]).broken[0]


def apart(**changes):
    grid = Grid((1, 2, 3), [(0, 2)], load_mw=[0, 1, 2], reactance_pu=[0.1], rating_mw=[500])
    return triangle(grid=grid, **changes)


def test_each_separate_part_of_a_grid_meets_its_own_demand():
    assert apart().check(np.ones((2, 2))).cost == pytest.approx(120 * 10 + 60 * 50)
    assert "part of the grid with bus 2 is 20 MW short" in apart().check([[1, 1], [0, 1]]).broken[0]


def test_a_phase_shifter_moves_the_flows():
    bus = [[k, 1, 90 * (k == 3), 0, 0, 0, 1, 1, 0, 100, 1, 1.1, 0.9] for k in (1, 2, 3)]
    ends = (1, 2, 0), (2, 3, 0), (1, 3, math.degrees(0.03))
    branch = [[a, b, 0, 0.1, 0, 99, 0, 0, 0, shift, 1, -360, 360] for a, b, shift in ends]
    gen = [[1, 90, 0, 0, 0, 1, 100, 1, 200, 0]]
    grid = {"baseMVA": 100, "bus": bus, "gen": gen, "branch": branch}
    tables = {"units": {"max_mw": [200], "cost_linear": [9], "bus": [1]}, "hours": {"load": [90]}}
    case = load_commitment(tables, grid=grid)
    assert case.flows([[1]]).flow_mw.ravel() == pytest.approx([40, 40, 50])
    assert not any("shifter" in note for note in case.notes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"bus": None}, "unit steam: it has no bus"),
        ({"bus": [1]}, "a bus for each of 2 units"),
        ({"grid": "ieee14"}, "grid must be a Grid"),
        ({"grid": Grid((1, 2), [(0, 1)])}, "no reactances"),
        ({"renewable_max_mw": 5}, "must be given by bus"),
        ({"demand_mw": {1: [5, 5], 2: [5]}}, "equally many hours"),
        ({"demand_mw": {9: [5, 5]}}, "no bus 9"),
        ({"period_h": 0}, "period_h must be at least"),
        ({"storage": {"cell": {"power_mw": 5}}}, "store cell: energy_mwh is missing"),
        ({"storage": {"cell": {"power": 5}}}, "store cell: 'power' is not one of"),
        ({"storage": {"cell": {"power_mw": 5, "energy_mwh": 1, "initial_mwh": 2}}}, "is above"),
    ],
)
def test_bad_data_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        triangle(**changes)


def test_halving_the_periods_keeps_a_schedules_cost(table_3):
    hourly = load_commitment("uc10")
    demand = {name: getattr(hourly, name).repeat(2) for name in ("demand_mw", "reserve_mw")}
    halved = UnitCommitment(**hourly._unit_columns(), **demand, period_h=0.5)
    twice, check = halved.check(table_3.repeat(2, axis=1)), hourly.check(table_3)
    assert (twice.cost, len(twice.broken)) == (pytest.approx(check.cost), len(check.broken))
    assert float(halved.evaluate(table_3.repeat(2, axis=1))[0]) == pytest.approx(check.cost)


@pytest.mark.slow
def test_scenarios_jit_and_classic():
    case, demands = triangle(cost_fixed=1), np.array([[60.0, 120], [30, 90]])
    costs = [1200 + 3000 + 3, 1200 + 2]
    np.testing.assert_allclose(solve_scenarios(case, demands, key=0).cost, costs)
    traced = jax.jit(jax.vmap(lambda d: jaxpso.solve(case.with_demand(d), 0, runs=1).best_cost))
    np.testing.assert_allclose(traced(demands), costs, rtol=2e-3)
    assert jaxpso.solve(case, 0, method="classic", runs=2).best_cost == pytest.approx(costs[0])
    assert jaxpso.solve(apart(cost_fixed=1), 0, runs=1).best_cost == pytest.approx(4204)
    with pytest.raises(InputError, match="only the demand and the reserve may be traced"):
        jax.jit(UnitCommitment.evaluate)(case, np.ones((2, 2)))
