"""The class `Islanding`: a grid, the request for a split, and the methods that check answers."""

import copy
import dataclasses
import re
import time
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxpso import Check, InputError
from jaxpso.extend import (
    Constraints,
    Finished,
    Method,
    Model,
    Plan,
    PlannedProblem,
    Searcher,
    validate,
)
from jaxpso.problems.grid import Grid
from jaxpso.problems.grid._shifts import phase_shifts
from jaxpso.problems.islanding import _exact, _search
from jaxpso.problems.islanding._check import Candidate, assess
from jaxpso.problems.islanding._files import island_files
from jaxpso.problems.islanding._fitness import evaluated
from jaxpso.problems.islanding._graph import build_graph
from jaxpso.problems.islanding._parts import Parts
from jaxpso.problems.islanding._request import make_rules
from jaxpso.problems.islanding._rules import (
    Flags,
    Generation,
    Objective,
    Rules,
    Tiebreak,
    lines_between,
    named,
)
from jaxpso.problems.islanding._shortlist import shortlisted

_MOST_CANDIDATES = 1000
_NO_SHIFTS = re.compile(r"ignored: the angles of [\d,]+ phase shifters?$")  # a reader's caveat


class Islanding(PlannedProblem):
    """Split a grid into islands that each have generation and load (Liu, Liu, Cartes et al.).

    A position has a bit for each of `grid.edges.pairs`: 1 keeps the line closed. Parallel circuits
    count as one line. Loads are shed whole, and the cost is the sum of shed load times priority.
    Ties go to the most even islands (the paper's Eq. 5), or with `isolate` by its Eq. 6.

    Args:
        grid: the network, with loads and generation.
        islands: by default 2, or as many as there are coherent groups or live pieces.
        isolate: buses to keep in one island with as little other load as possible.
        objective: "disruption" makes the cost the MW that flowed on the opened lines, and ranks
            equal costs by the load shed.
        generation: whether a generator may give up to its "scheduled" output (the default where the
            grid has it) or its "capacity".
        loss_percent: each load draws this much more, for losses.
        line_limits: keep DC flows within ratings, if the grid has those and reactances.
        groups: keep each of the grid's coherent groups together, and apart from the others.
        keep_closed: pairs of buses whose lines may not be opened, beside `grid.switchable`.
        candidates: how many of the best distinct splits `find_splits` lists.
        min_island_percent: each island has at least this share of the grid's buses.
        ac: each island must have an AC operating point within all limits. This needs a grid with
            AC data, and the extra `ac`.
        tiebreak: "disruption" ranks equal shedding by the MW on the opened lines, not by Eq. (5).
        min_difference: any two splits in the table differ in at least this many lines. By default
            two thirds as many as the best split opens, but at most one for every 25 buses.

    Examples:
        >>> from jaxpso.cases import read_grid
        >>> problem = Islanding(read_grid("wscc9-split"), islands=2)
        >>> split = problem.assess(problem.opening([(4, 6), (8, 9)]))
        >>> split.islands, split.served_mw
        ([[1, 2, 4, 5, 7, 8], [3, 6, 9]], 305.0)
    """

    min_difference: int | None = None  # set only if given, so that stored hashes stay valid

    def __init__(
        self,
        grid: Grid,
        islands: int | None = None,
        *,
        isolate: Iterable[object] = (),
        objective: Objective = "load",
        generation: Generation | None = None,
        loss_percent: float = 0.0,
        line_limits: bool = True,
        groups: bool = True,
        keep_closed: Iterable[tuple[object, object]] = (),
        candidates: int = 20,
        min_island_percent: float = 0.0,
        ac: bool = False,
        tiebreak: Tiebreak = "spread",
        min_difference: int | None = None,
    ) -> None:
        if min_difference is not None:
            self.min_difference = validate.whole("min_difference", min_difference, 1)
        self.candidates = validate.whole("candidates", candidates, 1)
        if self.candidates > _MOST_CANDIDATES:
            raise InputError(f"candidates must be at most {_MOST_CANDIDATES:,}, not {candidates:,}")
        self._attempt = ("caution", 0.0), ("number", 0)  # unused, but stored studies hash it
        self._rules = make_rules(
            grid,
            islands,
            isolate=isolate,
            objective=objective,
            generation=generation,
            loss_percent=loss_percent,
            line_limits=line_limits,
            groups=groups,
            keep_closed=keep_closed,
            min_island_percent=min_island_percent,
            ac=ac,
            tiebreak=tiebreak,
        )

    def __repr__(self) -> str:
        return f"<Islanding of {self.grid.name!r} into {self.islands} islands>"

    @property
    def grid(self) -> Grid:
        """The network."""
        return self._rules.grid

    @property
    def islands(self) -> int:
        """How many islands are wanted."""
        return self._rules.islands

    @property
    def line_limits(self) -> bool:
        """Whether splits are checked against line ratings."""
        return self._rules.rated

    @property
    def rules(self) -> Rules:
        """The request with its defaults filled in, as arrays by bus and line. Do not change it."""
        return self._rules

    @property
    def notes(self) -> tuple[str, ...]:
        """Notes for the user on how the case was read and interpreted."""
        grid, rules = self.grid, self._rules
        # Phase shifters are modelled everywhere except in the computed flow before the split.
        unshifted = rules.objective == "disruption" and grid.flow_mw is None
        modelled = not unshifted and phase_shifts(grid) is not None
        read = (note for note in grid.notes if not (modelled and _NO_SHIFTS.search(note)))
        return (*read, *rules.notes)

    @property
    def cost_unit(self) -> str:
        """The unit of the cost, for titles and messages."""
        rules = self._rules
        if rules.objective == "disruption":
            return "MW on opened lines"
        return "MW shed, times priority" if rules.weighted else "MW shed"

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self._rules.pairs),)

    def opening(self, lines: Iterable[tuple[object, object]]) -> np.ndarray:
        """Turn lines to open into a position, as the other methods take it.

        Args:
            lines: pairs of bus names.

        Returns:
            (E,) 0 for each of these lines, and 1 for the others.
        """
        return (~lines_between(self.grid, lines)).astype(np.int8)

    def avoiding(self, positions: Iterable[ArrayLike]) -> Self:
        """Return a copy of the problem in which these splits are infeasible."""
        rejected = [*self._rules.rejected, *map(self._closed, positions)]
        return self._changed(rejected=np.array(rejected, bool).reshape(-1, *self.shape))

    def with_islands(self, islands: int) -> Self:
        """Return a copy with another number of islands. It is not checked for being possible."""
        return self._changed(islands=validate.whole("islands", islands, 2))

    def parts(self, position: ArrayLike) -> Parts:
        """Find the connected parts that a position leaves.

        It has their `count` and each bus's `label`. The first `live` have generation and load.
        """
        return Parts(self._rules, self._closed(position))

    def assess(
        self,
        position: ArrayLike,
        shed: Iterable[object] | None = None,
        dispatch: Mapping[Any, float] | None = None,
    ) -> Candidate:
        """Work out and check a split's islands, least shedding and dispatch.

        Args:
            position: (E,) 1 for each closed line.
            shed: buses whose load is shed, to have your own choice checked instead.
            dispatch: MW by bus, to have your own dispatch checked instead.

        Returns:
            The split in bus names, with its figures and any broken rules.
        """
        grid, flags, output = self.grid, None, None
        if shed is not None:
            flags = np.isin(np.arange(grid.n_buses), grid.index_of(shed))
        if dispatch is not None:
            for bus, mw in dispatch.items():
                validate.number(f"the dispatch of bus {bus!r}", mw)
            output = np.zeros(grid.n_buses)
            output[grid.index_of(dispatch)] = list(dispatch.values())
        return assess(self._rules, self._closed(position), flags, output)

    def describe(self, position: ArrayLike) -> str:
        """Describe a split in one line: "open lines 4-6, 8-9; shed 12.5 MW at buses 5, 7"."""
        split = self.assess(position)
        lines = ", ".join(f"{a}-{b}" for a, b in split.opened)
        opened = f"open line{'s' * (len(split.opened) > 1)} {lines}" if lines else "open no line"
        if not split.shed:
            return f"{opened}; shed no load"
        buses = named(self.grid, self.grid.index_of(split.shed), len(split.shed))
        return f"{opened}; shed {split.shed_mw:,.10g} MW at {buses}"

    def check(self, x: ArrayLike) -> Check:
        """Score a position in float64, with the shedding that line ratings need if they apply."""
        return self.assess(x).check

    def evaluate(self, x: Array) -> tuple[Array, Array, Array]:
        """Give the search's cost, violation and tiebreak, which only estimate ratings' effect."""
        rules = self._rules
        graph, network = jax.tree.map(jnp.asarray, (build_graph(rules), _search.network_of(rules)))
        return evaluated(graph, network, _search.knapsack_for(rules), jnp.asarray(x) > 0)

    def matpower_files(self, split: Candidate) -> list[str]:
        """Write each island as a MATPOWER case, with its shedding, its dispatch and a slack bus.

        Args:
            split: from `assess` or `find_splits`. With the AC check, its cases are solved.

        Returns:
            The text of each island's file; none if the grid has no reactances.
        """
        return island_files(self.parts(split.position), split)

    def _closed(self, position: ArrayLike) -> Flags:
        bits = np.asarray(position)
        if bits.shape != self.shape or not np.isin(bits, (0, 1)).all():
            raise InputError(
                f"a position must be {self.shape[0]} zeros and ones, one for each line"
            )
        return bits.astype(bool)

    def _changed(self, **rules: Any) -> Self:
        changed = copy.copy(self)
        changed._rules = dataclasses.replace(self._rules, **rules)
        return changed

    def plan(self, method: Method, constraints: Constraints | None, iterations: int | None) -> Plan:
        return _search.plan(self._rules, method, constraints, self.candidates)

    def finish(self, search: Searcher) -> Finished:  # type: ignore[override]
        """Search, and list the best splits of all runs.

        Args:
            search: makes one search with the user's settings.

        Returns:
            The runs, with a `Shortlist` as details unless only their answers are wanted.
        """
        result = search(self)
        if search.best_only:
            return Finished(result)
        wanted = self.candidates, self.min_difference
        found = shortlisted(self._rules, result, *wanted, search.deadline, search.cancel)
        return Finished(found.result, found)

    def axis_names(self) -> Mapping[str, Sequence[Any]]:
        return {"line": [self.grid.names_of(pair) for pair in self._rules.pairs]}

    def relaxation(self, position: np.ndarray | None = None) -> Model:
        return _exact.exact_model(self._rules)

    def lower_bound(self, position: np.ndarray, time_limit: float) -> float:
        deadline = time.monotonic() + time_limit
        return _exact.lower_bound(self._rules, self.check(position), deadline)
