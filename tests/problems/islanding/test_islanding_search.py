import dataclasses
import threading
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxpso
from jaxpso import study
from jaxpso.cases import load_islanding, read_grid
from jaxpso.problems import certify
from jaxpso.problems.islanding import Islanding, find_splits

FILES = Path(__file__).parent / "files"
QUICK = {"runs": 2, "iterations": 12}
TABLE = 100


def ranks(shortlist):
    return [(round(c.check.cost, 5), round(c.check.tiebreak, 5)) for c in shortlist.candidates]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"loss_percent": 3.0},
        {"isolate": [3]},
        pytest.param({"objective": "disruption"}, marks=pytest.mark.slow),
    ],
    ids=["spread", "losses", "isolate", "disruption"],
)
def test_the_table_is_that_of_exhaustive_search(random_grid, all_splits, seed, options):
    grid = random_grid(seed, scarce=(0.8, 1.0, 1.3)[seed])
    found = find_splits(Islanding(grid, 3, candidates=TABLE, **options), seed, **QUICK)
    assert ranks(found)[:15] == [split[:2] for split in all_splits(grid, 3, **options)[:15]]
    assert len({c.position.tobytes() for c in found.candidates}) == len(found.candidates)
    assert all(c.check.feasible for c in found.candidates)
    assert (found.result.best_position == found.best.position).all()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_priorities_groups_and_a_scattered_region(random_grid, all_splits, seed):
    priority = np.random.default_rng(seed).choice([1, 1.5, 2, 4, 10], 9)
    grid = random_grid(seed + 10, priority=priority, group=[0, -1, 1, -1, -1, 0, -1, -1, -1])
    linked = set(map(tuple, grid.lines.tolist()))
    region = next([a, b] for a in (1, 3, 4) for b in (6, 8) if (a, b) not in linked)
    every = all_splits(grid, 2, isolate=region)
    problem = Islanding(grid, isolate=region)
    found = find_splits(problem, seed, **QUICK)
    assert ranks(found)[:5] == [split[:2] for split in every[:5]]
    assert certify(problem, found.best.position).optimal


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_the_best_split_within_ratings(random_grid, all_splits, seed):
    grid = random_grid(seed + 20, scarce=1.4, rating_mw=np.full(13, 18.0))
    problem, every = Islanding(grid, 3), all_splits(grid, 3)
    found = find_splits(problem, seed, **QUICK)
    assert ranks(found)[:10] == [split[:2] for split in every[:10]]
    assert found.best.loading <= 1 + 1e-6
    assert len(found.rejected) and all(problem.assess(x).congestion > 0 for x in found.rejected)
    assert certify(problem, found.best.position).optimal
    worse = next(x for cost, _, x in every if cost > every[0][0])
    assert certify(problem, worse).bound == pytest.approx(every[0][0], abs=1e-4)


@pytest.mark.slow
def test_when_every_split_fails_it_sheds_more(random_grid, all_splits):
    grid = random_grid(5, scarce=3, rating_mw=np.full(13, 4.0))
    found = find_splits(Islanding(grid, 2), 0, **QUICK)
    assert found.best.check.feasible and found.best.congestion > 0
    assert ranks(found)[0] == all_splits(grid, 2)[0][:2]


@pytest.mark.slow
def test_solve_and_the_command_make_the_same_runs(random_grid):
    problem = Islanding(random_grid(21, scarce=1.4, rating_mw=np.full(13, 18.0)), 3)
    alone, listed = jaxpso.solve(problem, 0, **QUICK), find_splits(problem, 0, **QUICK)
    assert (alone.position == listed.result.position).all()
    assert alone.best_cost == listed.best.check.cost > 0
    assert (jaxpso.solve(problem, 0, runs=1, iterations=12).position == alone.position[:1]).all()


@pytest.mark.slow
def test_a_study_has_those_runs_and_each_history_ends_at_the_checked_cost(random_grid, tmp_path):
    problem = Islanding(random_grid(21, scarce=1.4, rating_mw=np.full(13, 18.0)), 3)
    alone = jaxpso.solve(problem, 0, history=True, **QUICK)
    assert alone.history.cost[:, -1] == pytest.approx(alone.cost)
    assert (np.diff(alone.history.cost) <= 0).all()
    studied = study.run({"problem": problem, **QUICK}, tmp_path).result(0)
    assert (studied.position == alone.position).all()


@pytest.mark.slow
def test_the_search_itself_keeps_ratings_even_under_vmap():
    problem = load_islanding("ieee30-split", islands=3)
    keys = jax.random.split(jax.random.key(0), 2)
    search = jax.jit(jax.vmap(lambda key: jaxpso.solve(problem, key, runs=1, iterations=4)))
    for x in np.asarray(jax.export.export(search)(keys).call(keys).position)[:, 0]:
        split = problem.assess(x)
        assert split.check.feasible and split.served_mw == 137.5


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("rating", [None, np.full(13, 25.0)], ids=["unrated", "rated"])
def test_minimum_outputs_and_a_least_size(random_grid, all_splits, seed, rating):
    grid = random_grid(seed + 30, scarce=1.6, rating_mw=rating)
    grid = dataclasses.replace(grid, min_mw=0.5 * grid.generation_mw)
    every = all_splits(grid, 2, min_island_percent=30)
    problem = Islanding(grid, 2, min_island_percent=30)
    found = find_splits(problem, seed, **QUICK)
    assert ranks(found)[:5] == [split[:2] for split in every[:5]]
    assert certify(problem, found.best.position).optimal


@pytest.mark.slow
@pytest.mark.parametrize("method", ["hybrid", "classic"])
@pytest.mark.parametrize(
    ("case", "options", "opened"),
    [
        ("slack.m", {}, (3, 4)),
        ("pmin.m", {}, (5, 6)),
        ("dark", {"objective": "disruption"}, (2, 3)),
        ("tiny", {"min_island_percent": 40}, (4, 5)),
        ("collapse.m", {"ac": True}, (2, 3)),
    ],
)
def test_splits_that_would_not_run_are_passed_over(case, options, opened, method):
    problem = load_islanding(FILES / case, **options)
    result = jaxpso.solve(problem, 0, method=method, **QUICK)
    assert result.feasible.all() and (result.position == problem.opening([opened])).all()


@pytest.mark.slow
def test_a_region_that_must_share_the_island_of_a_group():
    group = [0, 0, 1, *[-1] * 6]
    problem = Islanding(dataclasses.replace(read_grid("wscc9-split"), group=group), isolate=[5, 8])
    options = {"method": "classic", "constraints": "repair", "iterations": 3}
    assert jaxpso.solve(problem, 0, runs=8, **options).feasible.all()


def test_rejected_splits_are_avoided(random_grid, all_splits):
    grid = random_grid(1)
    every = all_splits(grid, 3)
    problem = Islanding(grid, 3, candidates=TABLE).avoiding(x for *_, x in every[:4])
    result = jaxpso.solve(problem, 0, **QUICK)
    assert result.feasible.all() and result.cost == pytest.approx([every[4][0]] * 2)
    assert not any((x == bad).all() for x in result.archive[0, :10] for *_, bad in every[:4])
    assert problem.check(every[0][2]).broken == ("this split is among those to avoid",)


@pytest.mark.slow
def test_with_every_split_rejected_the_answer_is_flagged(random_grid, all_splits):
    grid = random_grid(1)
    problem = Islanding(grid, 3, candidates=TABLE).avoiding(x for *_, x in all_splits(grid, 3))
    found = find_splits(problem, 0, **QUICK)
    assert not found.result.feasible.any() and not found.best.check.feasible
    assert certify(problem, found.best.position).bound == np.inf


def test_negative_loads_are_kept_or_tripped_whole(random_grid, all_splits):
    grid = random_grid(2, scarce=0.7)
    grid = dataclasses.replace(grid, load_mw=grid.load_mw - 12.5 * (np.arange(9) == 4))
    found = find_splits(Islanding(grid, 3, candidates=TABLE), 0, **QUICK)
    assert ranks(found)[:5] == [split[:2] for split in all_splits(grid, 3)[:5]]
    assert sum(found.best.dispatch.values()) == pytest.approx(found.best.served_mw)


def test_a_cancelled_or_late_search_still_gives_a_checked_answer(random_grid):
    problem = Islanding(random_grid(20, scarce=1.4, rating_mw=np.full(13, 18.0)), 3)
    cancel = threading.Event()
    cancel.set()
    for found in (find_splits(problem, 0, cancel=cancel), find_splits(problem, 0, time_limit=1e-3)):
        assert found.best.check == problem.check(found.result.best_position)
        assert found.best.check.feasible


def test_classic_finds_the_papers_unique_split():
    problem = load_islanding("wscc9-split", islands=2)
    swarm = jaxpso.default_swarm(problem, "classic")
    assert (swarm.particles, swarm.inertia, swarm.cognitive, swarm.social) == (20, 0.8, 2, 2)
    result = jaxpso.solve(problem, 0, method="classic", runs=4)
    assert (result.position == problem.opening([(4, 6), (8, 9)])).all()


@pytest.mark.parametrize("constraints", ["rank", "adaptive", "feasible"])
def test_classic_traces_with_every_way_of_handling_constraints(constraints):
    plan = load_islanding("wscc9-split").plan("classic", constraints, None)
    assert not hasattr(plan.search, "improve") and not hasattr(plan.search, "repair")

    def first_step(search):
        return jaxpso.step(plan.swarm, search, jaxpso.init(plan.swarm, search, 0))

    assert jax.eval_shape(first_step, plan.search).position.shape == (20, 9)


@pytest.mark.slow
def test_classic_repair_makes_valid_splits_at_once():
    problem = load_islanding("ieee30-split", islands=2, no_line_limits=True)
    options = {"runs": 6, "iterations": 0, "particles": 2}
    assert jaxpso.solve(
        problem, 0, method="classic", constraints="repair", **options
    ).feasible.all()


@pytest.mark.slow
def test_solve_runs_under_jit_with_x64_and_lowers_for_cuda():
    problem = load_islanding("ieee39-flows", objective="disruption")
    search = jax.jit(lambda key: jaxpso.solve(problem, key, runs=1, iterations=3).position[0])
    text = jax.export.export(search, platforms=["cuda"])(jax.random.key(0)).mlir_module()
    assert "callback" not in text
    with jax.enable_x64(True):
        assert problem.check(search(jax.random.key(0))).feasible


@pytest.mark.slow
def test_a_checkpoint_of_a_rated_case_from_release_0_1_0_goes_on(tmp_path):
    """That release wrote the file in this call, with `iterations=1`."""
    file = tmp_path / "search.npz"
    file.write_bytes((Path(__file__).parent / "files" / "checkpoint-0.1.0.npz").read_bytes())

    def solve(**options):
        problem = load_islanding("ieee30-split", islands=3, **options)
        return jaxpso.solve(problem, 0, runs=1, iterations=6, checkpoint=file)

    with pytest.raises(jaxpso.InputError, match="other data"):
        solve(loss_percent=1)
    with pytest.warns(UserWarning, match="saved by jaxpso 0.1.0"):
        result = solve()
    assert result.feasible.all() and result.iterations.tolist() == [6]
    assert (result.cost[0], result.tiebreak[0]) == pytest.approx((0, 6), abs=1e-6)
