"""The placement problem as a user states it."""

import time
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxpso import Check, InputError, Result
from jaxpso.extend import (
    Constraints,
    Finished,
    Method,
    Model,
    Plan,
    PlannedProblem,
    Searcher,
    as_option,
    validate,
)
from jaxpso.problems.grid import BusName, Grid
from jaxpso.problems.pmu import _alternatives, _exact, _reduction, _search
from jaxpso.problems.pmu._check import Checker
from jaxpso.problems.pmu._fitness import Fitness, fitness_of
from jaxpso.problems.pmu._sites import Sites, Survive

_COST_RANGE = 1e-12, 1e15  # besides 0; well inside float32's
_LARGE_BUSES = 1000  # on a larger grid, listing alternatives takes a noticeable time


def _marked(grid: Grid, what: str, buses: Iterable[object]) -> np.ndarray:
    """(N,) bool from bus names, or from a truth value for each bus."""
    if isinstance(buses, (str, bytes)) or not isinstance(buses, Iterable):
        raise InputError(f"{what} must be a list of buses, not {buses!r}")
    buses = list(buses.tolist() if hasattr(buses, "tolist") else buses)
    if buses and all(isinstance(item, (bool, np.bool_)) for item in buses):
        if len(buses) != grid.n_buses:
            raise InputError(f"{what} has {len(buses)} truth values for {grid.n_buses} buses")
        return np.array(buses)
    try:
        return np.isin(np.arange(grid.n_buses), grid.index_of(buses))
    except InputError as error:
        raise InputError(f"{what}: {error}") from None


def _costs(grid: Grid, costs: Mapping[Any, float] | ArrayLike | None) -> np.ndarray:
    cost = np.ones(grid.n_buses) if grid.pmu_cost is None else grid.pmu_cost.copy()
    buses = grid.index_of(costs) if isinstance(costs, Mapping) else slice(None)
    try:
        if costs is not None:
            given = np.array(list(costs.values()) if isinstance(costs, Mapping) else costs, float)
            if given.shape not in ((), cost[buses].shape):
                raise ValueError
            cost[buses] = given
    except (TypeError, ValueError):
        raise InputError(
            f"costs must map buses to numbers, or be a number for each of the {len(cost)} buses"
        ) from None
    least, most = _COST_RANGE
    if (wrong := np.flatnonzero(~((cost == 0) | ((cost >= least) & (cost <= most))))).size:
        raise InputError(
            f"{grid.name}: a PMU at bus {grid.buses[wrong[0]]!r} costs {cost[wrong[0]]:g}; a cost "
            f"must be 0, or from {least:g} to {most:g}"
        )
    return cost


def _zero_injection_of(grid: Grid) -> np.ndarray:
    if grid.zero_injection is None:
        reason = grid.power_doubt or "it has no loads, generators or zero_injection column"
        option = as_option("zero_injection_buses")
        if as_option("zero_injection", True) == "zero_injection=True":  # in Python
            option += ", or with zero_injection for PmuPlacement"
        raise InputError(
            f"{grid.name} does not say which buses have zero injection: {reason}. "
            f"List them with {option}"
        )
    return grid.zero_injection


class _Tables:
    """What follows from the data, each part built when first needed and opaque to JAX."""

    def __init__(self, sites: Sites) -> None:
        self.sites, self.judge = sites, Checker(sites)  # stored studies hash these two names

    @property
    def checker(self) -> Checker:
        return self.judge

    @cached_property
    def fitness(self) -> Fitness:
        return fitness_of(self.sites)

    @cached_property
    def reduced(self) -> _reduction.Reduced:
        return _reduction.presolve(self.sites)


class PmuPlacement(PlannedProblem):
    """The cheapest PMUs that observe every bus (Babu and Bhattacharyya, 2016):

        minimise w x  subject to  A x >= 1,

    where x has a bit for each bus and A is the identity plus the adjacency matrix. Among equal
    costs the highest redundancy wins: the SORI, sum(A x). Parallel circuits count as one line.

    Args:
        grid: the network, as from `jaxpso.cases.read_grid`.
        zero_injection: True for the grid's own zero-injection buses, or a list of buses. If just
            one of such a bus and its neighbours is unobserved, it becomes observed; and so on.
        survive: stay observed after the loss of any one PMU, or the outage of any one line.
        costs: {bus: cost}, or a cost for every bus. By default the grid's `pmu_cost`, or else 1.
        existing: buses that have a PMU, beside the grid's `existing_pmu`. These cost nothing,
            and count as placed whatever a position's bits say.
        forbidden: buses that may not get one, beside the grid's `forbidden_pmu` and star points.
        exclude_radial: no new PMU at a bus with one neighbour.
        exclude_zero_injection: no new PMU at a zero-injection bus.

    Raises:
        InputError: naming the bus, if no placement can observe it.

    Examples:
        >>> import jaxpso
        >>> problem = PmuPlacement(jaxpso.cases.read_grid("ieee14"))
        >>> result = jaxpso.solve(problem, key=0)
        >>> problem.buses(result.best_position), problem.sori(result.best_position)
        ([2, 6, 7, 9], 19)
        >>> problem.check(problem.position([2, 6, 9])).broken
        ('bus 8 is not observed',)
    """

    def __init__(
        self,
        grid: Grid,
        *,
        zero_injection: bool | Iterable[object] = False,
        survive: Survive | None = None,
        costs: Mapping[Any, float] | ArrayLike | None = None,
        existing: Iterable[object] = (),
        forbidden: Iterable[object] = (),
        exclude_radial: bool = False,
        exclude_zero_injection: bool = False,
    ) -> None:
        if not isinstance(grid, Grid):
            raise InputError("PmuPlacement takes a Grid; jaxpso.cases.load_pmu reads anything else")
        if survive is not None:
            validate.choice("survive", survive, get_args(Survive))
        nowhere = np.zeros(grid.n_buses, bool)
        has, barred, star = (
            nowhere if column is None else column
            for column in (grid.existing_pmu, grid.forbidden_pmu, grid.star_point)
        )
        has = has | _marked(grid, "existing", existing)
        barred = barred | star | _marked(grid, "forbidden", forbidden)
        if (both := np.flatnonzero(has & barred)).size:
            raise InputError(
                f"{grid.name}: bus {grid.buses[both[0]]!r} has an existing PMU but is forbidden"
            )
        if isinstance(zero_injection, (bool, np.bool_)):
            passive = (
                _zero_injection_of(grid) if zero_injection or exclude_zero_injection else nowhere
            )
            used = passive if zero_injection else nowhere
        else:
            used = passive = _marked(grid, "zero_injection", zero_injection)
        if exclude_zero_injection:
            barred |= passive
        if exclude_radial:
            barred |= np.bincount(grid.edges.pairs.ravel(), minlength=grid.n_buses) == 1
        arrays = np.where(has, 0.0, _costs(grid, costs)), has, barred & ~has, used
        for array in arrays:
            array.flags.writeable = False
        self._tables = _Tables(Sites(grid, *arrays, survive))
        self._require_solvable()

    def _require_solvable(self) -> None:
        checker = self._tables.checker
        for failure in checker.failures(~self.forbidden):
            allowed = "every allowed bus" if self.forbidden.any() else "every bus"
            raise InputError(
                f"{self.grid.name}: even with a PMU at {allowed}, {checker.sentence(*failure)}"
            )

    def __repr__(self) -> str:
        return f"<PmuPlacement on {self.grid.name!r}: {self.grid.n_buses} buses>"

    @property
    def grid(self) -> Grid:
        """The network."""
        return self._tables.sites.grid

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.grid.n_buses,)

    @property
    def notes(self) -> tuple[str, ...]:
        """What the user should be told about how the case was read."""
        return self.grid.notes

    @property
    def cost_unit(self) -> str:
        """What a cost counts."""
        if (self.costs[~self.existing] != 1).any():
            return "currency units"
        return "new PMUs" if self.existing.any() else "PMUs"

    @property
    def costs(self) -> np.ndarray:
        """(N,) the cost of a new PMU; 0 where one exists."""
        return self._tables.sites.cost

    @property
    def existing(self) -> np.ndarray:
        """(N,) bool: the buses that already have a PMU."""
        return self._tables.sites.existing

    @property
    def forbidden(self) -> np.ndarray:
        """(N,) bool: the buses that may not get one, the exclusions among them."""
        return self._tables.sites.forbidden

    @property
    def zero_injection(self) -> np.ndarray:
        """(N,) bool: the buses whose current law is used."""
        return self._tables.sites.zero_injection

    @property
    def survive(self) -> Survive | None:
        """The contingency that a placement must stand, if any."""
        return self._tables.sites.survive

    def evaluate(self, x: Array) -> tuple[Array, Array, Array]:
        """Cost, violation and minus the SORI, in JAX."""
        return jax.tree.map(jnp.asarray, self._tables.fitness).score(x)

    def _placed(self, position: ArrayLike) -> np.ndarray:
        bits = np.asarray(position)
        ones = bits == 1
        if bits.shape != self.shape or np.count_nonzero(ones != (bits != 0)):
            raise InputError(
                f"a placement is a 0 or 1 for each of the {self.shape[0]} buses; "
                "`position(buses)` makes one from their names"
            )
        return ones | self.existing

    def check(self, position: ArrayLike) -> Check:
        """Score a placement in float64, with a sentence for each requirement that it breaks."""
        return self._tables.checker.check(self._placed(position))

    def position(self, buses: Iterable[object]) -> np.ndarray:
        """Turn bus names into a position, as the other methods take it.

        Args:
            buses: the names of the buses with a PMU.

        Returns:
            (N,) a 0 or 1 for each bus of the grid.
        """
        return _marked(self.grid, "the placement", buses).astype(np.int8)

    def buses(self, position: ArrayLike) -> list[BusName]:
        """The names of the buses with a PMU, existing ones included."""
        return self.grid.names_of(np.flatnonzero(self._placed(position)))

    def describe(self, position: ArrayLike) -> str:
        """A placement in one line, such as "4 PMUs, at buses 2, 6, 7, 9"."""
        buses = np.flatnonzero(self._placed(position)).tolist()
        place = f", at {self._tables.checker.named(buses)}" if buses else ""
        return f"{len(buses):,} PMU{'s' * (len(buses) != 1)}{place}"

    def sightings(self, position: ArrayLike) -> np.ndarray:
        """(N,) A x: how many PMUs measure each bus directly."""
        return self._tables.checker.sightings(self._placed(position))

    def sori(self, position: ArrayLike) -> int:
        """The system observability redundancy index, sum(A x)."""
        return int(self.sightings(position).sum())

    def observed(self, position: ArrayLike) -> np.ndarray:
        """(N,) whether each bus of the intact grid is measured or deduced."""
        observed = np.ones(self.shape, bool)
        unseen = np.flatnonzero(self.sightings(position) == 0).tolist()
        observed[list(self._tables.checker.undeduced(unseen))] = False
        return observed

    def alternatives(self, result: Result, count: int = 5) -> np.ndarray:
        """List other checked placements that are as cheap as the best.

        They come from the runs, and from moving one or two PMUs; the list need not be complete.

        Args:
            result: of `jaxpso.solve` on this problem.
            count: the most to list.

        Returns:
            (at most count, N) positions, highest SORI first.
        """
        count = validate.whole("alternatives", count, 0)
        found = [result.best_position[None], result.position[result.cost == result.best_cost]]
        if result.archive is not None:
            found.append(result.archive[result.cost == result.best_cost].reshape(-1, *self.shape))
        placements = np.concatenate(found).astype(bool) | self.existing
        return _alternatives.equally_cheap(self._tables.checker, placements, count)

    def plan(self, method: Method, constraints: Constraints | None, iterations: int | None) -> Plan:
        tables = self._tables
        if method == "classic":
            return _search.classic_plan(tables.sites, tables.fitness, constraints, iterations)
        return _search.hybrid_plan(tables.sites, tables.fitness, tables.reduced, constraints)

    def finish(self, search: Searcher, *, alternatives: int = 5) -> Finished:  # type: ignore[override]
        """Search once, and list other placements of the same cost.

        Args:
            search: makes one search with the user's settings.
            alternatives: the most to list.

        Returns:
            The runs, with the array of `alternatives` as details unless only the best is wanted.
        """
        count = validate.whole("alternatives", alternatives, 0)
        if search.best_only:
            return Finished(search(self))
        slow = count > 0 and self.grid.n_buses > _LARGE_BUSES
        result = search(self, 0.97 if slow else 1.0)
        hurried = slow and search.cancel.is_set()
        return Finished(result, self.alternatives(result, 0 if hurried else count))

    def axis_names(self) -> Mapping[str, Sequence[Any]]:
        return {"bus": self.grid.buses}

    def relaxation(self, position: np.ndarray | None) -> Model:
        return _exact.whole_model(self._tables.sites)

    def lower_bound(self, position: np.ndarray, time_limit: float) -> float:
        deadline, verdict = time.monotonic() + time_limit, self.check(position)
        enough = verdict.cost if verdict.feasible else np.inf
        return _exact.lower_bound(self._tables.checker, enough, deadline)
