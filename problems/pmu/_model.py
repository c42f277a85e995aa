"""`PmuPlacement`, the public class of the PMU placement problem."""

import copy
import time
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, Self, get_args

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
from jaxpso.problems.pmu._budget import Rollouts
from jaxpso.problems.pmu._check import Checker
from jaxpso.problems.pmu._fitness import Fitness, fitness_of
from jaxpso.problems.pmu._options import budgets_of, costs_of, marked, zero_injection_of
from jaxpso.problems.pmu._sites import Sites, Survive

_LARGE_BUSES = 1000  # on a larger grid, listing alternatives takes a noticeable time


class _Tables:
    """Tables derived from the data, each built when first needed. JAX does not trace them."""

    def __init__(self, sites: Sites) -> None:
        self.sites, self.judge = sites, Checker(sites)  # stored studies hash these two names

    @property
    def checker(self) -> Checker:
        return self.judge

    @cached_property
    def fitness(self) -> Fitness | Rollouts:
        return Rollouts(self.sites) if self.sites.budgets else fitness_of(self.sites)

    @cached_property
    def reduced(self) -> _reduction.Reduced:
        return _reduction.presolve(self.sites)


class PmuPlacement(PlannedProblem):
    """Find the cheapest PMUs that observe every bus (Babu and Bhattacharyya, 2016):

        minimise w x  subject to  A x >= 1,

    where x has a bit for each bus and A is the identity plus the adjacency matrix. Among equal
    costs the highest redundancy wins: the SORI, sum(A x). Parallel circuits count as one line.

    With a budget the cost is the number of unobserved buses, and the cheapest PMUs break ties.
    A roll-out adds that number up over its stages, and counts the last stage 100 times.

    Args:
        grid: the network, as from `jaxpso.cases.read_grid`.
        zero_injection: True for the grid's own zero-injection buses, or a list of buses. If only
            one bus among such a bus and its neighbours is unobserved, it is deduced; this repeats.
        survive: stay observed after the loss of any one PMU, or the outage of any one line.
        costs: {bus: cost}, or a cost for every bus. By default the grid's `pmu_cost`, or else 1.
        existing: buses that have a PMU, besides the grid's `existing_pmu`. These cost nothing,
            and count as placed whatever a position's bits say.
        forbidden: buses that may not get one, besides the grid's `forbidden_pmu` and star points.
        exclude_radial: no new PMU at a bus with one neighbour.
        exclude_zero_injection: no new PMU at a zero-injection bus.
        budget: observe as many buses as new PMUs of this cost can.
        stages: a budget for each stage of a roll-out, in which no PMU moves.
        channels: a PMU measures its own bus and at most this many lines.

    Raises:
        InputError: naming the bus, if no placement can observe it; or if one of the last three
            options is combined with `zero_injection` or `survive`.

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
        budget: float | None = None,
        stages: Iterable[float] | None = None,
        channels: int | None = None,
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
        has = has | marked(grid, "existing", existing)
        barred = barred | star | marked(grid, "forbidden", forbidden)
        if (both := np.flatnonzero(has & barred)).size:
            raise InputError(
                f"{grid.name}: bus {grid.buses[both[0]]!r} has an existing PMU but is forbidden"
            )
        if isinstance(zero_injection, (bool, np.bool_)):
            passive = (
                zero_injection_of(grid) if zero_injection or exclude_zero_injection else nowhere
            )
            used = passive if zero_injection else nowhere
        else:
            used = passive = marked(grid, "zero_injection", zero_injection)
        if exclude_zero_injection:
            barred |= passive
        if exclude_radial:
            barred |= np.bincount(grid.edges.pairs.ravel(), minlength=grid.n_buses) == 1
        arrays = np.where(has, 0.0, costs_of(grid, costs)), has, barred & ~has, used
        for array in arrays:
            array.flags.writeable = False
        if channels is not None:
            channels = validate.whole(as_option("channels"), channels, 1)
        limits = {"budget": budget, "stages": stages, "channels": channels}
        for name, limit in limits.items():
            if limit is not None and (survive or used.any()):
                other = as_option("survive") if survive else "zero injection"
                raise InputError(f"{as_option(name)} cannot be combined with {other}")
        self._tables = _Tables(Sites(grid, *arrays, survive, channels, budgets_of(budget, stages)))
        if not self.budgets:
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
        return self._tables.sites.shape

    @property
    def notes(self) -> tuple[str, ...]:
        """What the reader of the grid skipped or assumed."""
        return self.grid.notes

    @property
    def cost_unit(self) -> str:
        """The unit of the cost, for reports."""
        if self.budgets:
            return "unobserved buses" + ", weighted by stage" * (len(self.budgets) > 1)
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
        """(N,) bool: the buses that may not get a PMU, including the excluded ones."""
        return self._tables.sites.forbidden

    @property
    def zero_injection(self) -> np.ndarray:
        """(N,) bool: the buses whose current law is used."""
        return self._tables.sites.zero_injection

    @property
    def survive(self) -> Survive | None:
        """The contingency that a placement must survive, if any."""
        return self._tables.sites.survive

    @property
    def budgets(self) -> tuple[float, ...] | None:
        """What each stage may spend, if that is limited. A plain budget is one stage."""
        return self._tables.sites.budgets

    @property
    def channels(self) -> int | None:
        """The most lines that a PMU measures, if that is limited."""
        return self._tables.sites.channels

    def evaluate(self, x: Array) -> tuple[Array, Array, Array]:
        """Compute the cost, violation and tiebreak of one position in JAX."""
        return jax.tree.map(jnp.asarray, self._tables.fitness).score(x)

    def _in_place(self, position: ArrayLike) -> np.ndarray:
        """(stages, N) bool: the PMUs that each stage ends with."""
        bits = np.asarray(position)
        ones = bits == 1
        if bits.shape != self.shape or np.count_nonzero(ones != (bits != 0)):
            rows = f", in each of {self.shape[0]} stages" * (len(self.shape) > 1)
            raise InputError(
                f"a placement is a 0 or 1 for each of the {self.shape[-1]} buses{rows}; "
                "`position(buses)` makes one from their names"
            )
        return np.logical_or.accumulate(np.atleast_2d(ones)) | self.existing

    def check(self, position: ArrayLike) -> Check:
        """Score a placement in float64, with a sentence for each requirement that it breaks."""
        return self._tables.checker.check(self._in_place(position))

    def _check_together(self, positions: np.ndarray) -> np.ndarray | None:
        if type(self).check is not PmuPlacement.check:  # a subclass has rules of its own
            return None
        return self._tables.checker.scores((positions == 1) | self.existing)

    def position(self, buses: Iterable[object], *later: Iterable[object]) -> np.ndarray:
        """Turn bus names into a position, as the other methods take it.

        Args:
            buses: the names of the buses with a PMU; in a roll-out, those of the first stage.
            *later: the buses that get one in each later stage.

        Returns:
            (N,) a 0 or 1 for each bus of the grid; in a roll-out, a row of them for each stage.
        """
        rows = [marked(self.grid, "the placement", names) for names in (buses, *later)]
        if len(rows) != (stages := self._tables.sites.stages):
            raise InputError(f"give one list of buses for each stage: {stages}, not {len(rows)}")
        return np.array(rows, np.int8).reshape(self.shape)

    def stages(self, position: ArrayLike) -> np.ndarray:
        """(N,) the stage in which each bus gets a new PMU, from 1; 0 where it gets none."""
        in_place = self._in_place(position)
        return (1 + in_place.argmax(axis=0)) * (in_place[-1] & ~self.existing)

    def measures(self, position: ArrayLike) -> dict[BusName, list[BusName]]:
        """Map each bus with a PMU to the neighbours that it measures, the same in every stage."""
        found: dict[BusName, list[BusName]] = {bus: [] for bus in self.buses(position)}
        pairs = zip(*self._tables.checker.wiring(self._in_place(position)), strict=True)
        for pmu, bus in sorted(pair for pair in pairs if pair[0] != pair[1]):
            found[self.grid.buses[pmu]].append(self.grid.buses[bus])
        return found

    def with_measures(self, measures: Mapping[Any, Iterable[object]]) -> Self:
        """Copy the problem, so that `check` uses these measured lines instead of the best ones."""
        changed = copy.copy(self)
        changed._tables = _Tables(self._tables.sites)
        changed._tables.checker.fix_wiring(measures)
        return changed

    def buses(self, position: ArrayLike) -> list[BusName]:
        """The names of the buses with a PMU, existing ones included."""
        return self.grid.names_of(np.flatnonzero(self._in_place(position)[-1]))

    def describe(self, position: ArrayLike) -> str:
        """A placement in one line, such as "4 PMUs, at buses 2, 6, 7, 9"."""
        parts = []
        for bought in np.diff(self._in_place(position), axis=0, prepend=False):
            buses = np.flatnonzero(bought).tolist()
            place = f", at {self._tables.checker.named(buses)}" if buses else ""
            parts.append(f"{len(buses):,} PMU{'s' * (len(buses) != 1)}{place}")
        return "; then ".join(parts)

    def sightings(self, position: ArrayLike, *, by_stage: bool = False) -> np.ndarray:
        """(N,) A x: how many PMUs measure each bus directly. `by_stage` gives a row for each."""
        rows = self._tables.checker.sightings_by_stage(self._in_place(position))
        return rows if by_stage else rows[-1]

    def sori(self, position: ArrayLike) -> int:
        """The system observability redundancy index, sum(A x)."""
        return int(self.sightings(position).sum())

    def observed(self, position: ArrayLike) -> np.ndarray:
        """(N,) whether each bus of the intact grid is measured or deduced."""
        observed = np.ones(self.grid.n_buses, bool)
        unseen = np.flatnonzero(self.sightings(position) == 0).tolist()
        observed[list(self._tables.checker.undeduced(unseen))] = False
        return observed

    def alternatives(self, result: Result, count: int = 5) -> np.ndarray:
        """List other checked placements that are as cheap as the best.

        They come from the runs, and from moving one or two PMUs; the list need not be complete.
        With a budget they come from the runs alone, and observe as much for the same money.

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
        if self.budgets:
            equal = _alternatives.equally_good(self.check, np.concatenate(found))
            return equal[np.argsort([-self.sori(x) for x in equal], kind="stable")[:count]]
        placements = np.concatenate(found).astype(bool) | self.existing
        return _alternatives.equally_cheap(self._tables.checker, placements, count)

    def plan(self, method: Method, constraints: Constraints | None, iterations: int | None) -> Plan:
        tables = self._tables
        if method == "classic":
            return _search.classic_plan(tables.sites, tables.fitness, constraints, iterations)
        if isinstance(tables.fitness, Rollouts):
            return _search.budget_plan(tables.fitness, constraints)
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
        stages = {"stage": list(range(1, self.shape[0] + 1))} if len(self.shape) > 1 else {}
        return {**stages, "bus": self.grid.buses}

    def relaxation(self, position: np.ndarray | None) -> Model:
        return _exact.whole_model(self._tables.sites)

    def lower_bound(self, position: np.ndarray, time_limit: float) -> float:
        if self.budgets or self.channels:
            return super().lower_bound(position, time_limit)
        deadline, verdict = time.monotonic() + time_limit, self.check(position)
        enough = verdict.cost if verdict.feasible else np.inf
        return _exact.lower_bound(self._tables.checker, enough, deadline)
