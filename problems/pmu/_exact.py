"""PMU placement as an integer program, which HiGHS solves to bound a finished answer."""

import math
import time
from collections.abc import Iterator
from itertools import takewhile

import numpy as np
from scipy import sparse

from jaxpso.extend import Model
from jaxpso.problems.pmu._check import Checker, Contingency
from jaxpso.problems.pmu._reduction import covering_rows
from jaxpso.problems.pmu._rows import Matrix, owners, rows_of, with_values
from jaxpso.problems.pmu._sites import Sites

_FORTS_PER_FAILURE = 4  # random tries; more rows in each round mean fewer solves


def _add_rows(model: Model, rows: Matrix) -> None:
    """Add covering rows to a model whose first variables are the PMUs."""
    paired = np.bincount(owners(rows)[rows.data == 1], minlength=rows.shape[0]) > 0
    added = model.rows(rows.shape[0], lower=1 + paired)
    model.add(added[owners(rows)], rows.indices, np.where(paired[owners(rows)], rows.data, 1))


def _measured_rows(model: Model, sites: Sites, pmus: np.ndarray) -> np.ndarray:
    """Require each bus to be measured. `pmus` is (stages, N), and is summed over the stages."""
    at, bus, size = sites.reach.owners, sites.reach.items, len(sites.cost)
    rows = model.rows(size, lower=1)
    chosen = (at != bus) & (sites.redundancy < sites.reach.sizes)[at]  # lines that need a channel
    model.add(rows[bus[~chosen]], pmus[:, at[~chosen]])
    # For whole PMUs the channels form a flow, so they need not be whole numbers themselves.
    channel, limits = model.variables(int(chosen.sum())), model.rows(size, upper=0)
    model.add(rows[bus[chosen]], channel)
    model.add(limits[at[chosen]], channel)
    model.add(limits, pmus, 1 - sites.redundancy)
    model.require([(1, channel), *((-1, row[at[chosen]]) for row in pmus)], upper=0)
    return rows


def _rollout_model(sites: Sites, budgets: tuple[float, ...]) -> Model:
    model, shape = Model(step=1.0), (sites.stages, len(sites.cost))
    given = sites.existing & (np.arange(sites.stages) == 0)[:, None]
    bought = model.variables(shape, 0, given, ~sites.forbidden, integer=True)
    model.answer = lambda solution: np.round(solution[bought]).astype(np.int8).reshape(sites.shape)
    model.add(model.rows(shape[1], upper=1), bought)
    model.add(model.rows(sites.stages, upper=budgets)[:, None], bought, sites.cost)
    for stage, weight in enumerate(sites.stage_weights):
        unobserved = model.variables(shape[1], weight)
        model.add(_measured_rows(model, sites, bought[: stage + 1]), unobserved)
    return model


def _covering_model(sites: Sites) -> Model:
    cost = sites.cost
    steps = (s for s in (1.0, 0.1, 0.01) if np.allclose(np.round(cost / s) * s, cost, 1e-14, 0))
    model, size = Model(step=next(steps, 0.0)), len(sites.cost)
    pmus = model.variables(size, sites.cost, sites.existing, ~sites.forbidden, integer=True)
    model.answer = lambda solution: np.round(solution[:size]).astype(np.int8)
    if sites.channels:
        _measured_rows(model, sites, pmus[None])
    else:
        _add_rows(model, covering_rows(sites))
    return model


def whole_model(sites: Sites) -> Model:
    """The problem as one model. It is exact unless zero injection is combined with `survive`.

    Each current law may deduce one of its buses, which must then come after its other buses.
    """
    if sites.budgets:
        return _rollout_model(sites, sites.budgets)
    model, size = _covering_model(sites), len(sites.cost)
    bus, law = sites.laws.owners, sites.laws.items
    if not len(law):
        return model
    deduces = model.variables(len(law), integer=True)
    observed = model.rows(size, lower=1)
    model.add(observed[sites.reach.owners], sites.reach.items)
    model.add(observed[bus], deduces)
    model.add(model.rows(size, upper=1)[law], deduces)

    stages = int(sites.zero_injection.sum())
    stage = model.variables(size, upper=stages)
    members = Matrix((np.ones(len(law)), (law, bus)), (size, size))[law]
    use, other = owners(members), members.indices
    use, other = use[other != bus[use]], other[other != bus[use]]
    model.require([(1, stage[bus[use]]), (-1, stage[other]), (-stages - 1, deduces[use])], -stages)
    return model


def _minimal_forts(
    checker: Checker, contingency: Contingency, lost: set[int], random: np.random.Generator
) -> Iterator[set[int]]:
    """Small forts within the buses that a contingency leaves unobserved."""
    while lost:
        part = checker.linked([min(lost)], lost)
        lost, seen = lost - part, []
        for _ in range(_FORTS_PER_FAILURE):
            fort = part
            for bus in random.permutation(sorted(part)).tolist():
                if bus in fort:
                    fort = checker.undeduced(fort - {bus}, contingency) or fort
            if fort not in seen:
                seen.append(fort)
                yield fort


def _violated_rows(
    checker: Checker, placed: np.ndarray, random: np.random.Generator
) -> Iterator[Matrix]:
    def as_row(buses: set[int]) -> Matrix:
        ones = np.ones(len(buses), np.int32)
        return Matrix((ones, sorted(buses), [0, len(buses)]), (1, len(placed)))

    for contingency, lost in checker.failures(placed):
        # `lost` leaves out the buses unobserved in the intact grid, so it may not be a fort.
        if checker.undeduced(lost, contingency) != lost:
            continue
        for fort in _minimal_forts(checker, contingency, lost, random):
            if len(contingency) == 2:
                near = as_row(set().union(*(checker.around(bus, contingency) for bus in fort)))
                yield with_values(near, 2 * near.data)
            else:
                yield rows_of(checker.sites, as_row(fort))


def lower_bound(checker: Checker, enough: float, deadline: float) -> float:
    """Solve the covering model, adding the forts that its optimum misses, until it misses none.

    Stops early at a bound of `enough`, or at the `deadline` on `time.monotonic()`.
    """
    random = np.random.default_rng(0)
    model, bound = _covering_model(checker.sites), -math.inf
    while (left := deadline - time.monotonic()) > 0:
        outcome = model.solve(left)
        bound = max(bound, outcome.bound)
        if outcome.x is None or bound >= enough:
            break
        violated = _violated_rows(checker, model.answer(outcome.x) > 0, random)
        if not (rows := list(takewhile(lambda _: time.monotonic() < deadline, violated))):
            break
        _add_rows(model, sparse.vstack(rows, format="csr"))
    return bound
