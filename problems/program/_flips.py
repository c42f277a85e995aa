"""Local search by the best weighted flip, in the manner of Feasibility Jump and Local-MIP.

A flip's score is its change to

    cost_weight * cost + the sum over broken rows of weight * (jump + the amount missed)

Each step takes the best flip that is not tabu. If none improves, the broken rows get more weight,
and the step takes the best flip for one of them. If none is broken, the cost gets more weight.

`Flips` computes all scores afresh at each step, which suits an accelerator. `LoopedFlips` updates
only those that change, which a CPU kernel does far faster.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpso.extend import at, int32, kernel, put, random
from jaxpso.problems.program._blocks import Parts
from jaxpso.problems.program._core import Core, Presolved
from jaxpso.problems.program._fitness import is_broken, joined
from jaxpso.problems.program._sparse import Selection

T = TypeVar("T")

MOST_WORK = 20_000_000  # non-zeros visited by one search, so that the clock is read in time
_LANES = 32  # scores that are compared at once; a padded program has a multiple of this many
ROUNDING = 1e-5  # a smaller scaled excess is taken for none, in a score
_HEAVIEST = 1e5  # of a weight, in increments; the sums of the scores' changes would drift
_TABU = 1e30  # the score of a flip that is only a last resort
_STEP_WORK = 30  # in non-zeros visited, of a step's own overhead


class Rules(NamedTuple):
    """The settings of one search."""

    increment: Array  # a broken row's weight becomes weight * (1 + growth) + increment
    growth: Array
    cost_growth: Array
    jump: Array
    tenure: Array  # a flip may not be undone for a random number of steps, up to about this
    patience: Array  # steps without a better position


class Found(NamedTuple):
    """A position with its score. Fewer broken rows are better; with none, a lower cost is."""

    x: Array
    broken: Array
    cost: Array

    def beats(self, other: "Found") -> Array:
        return (self.broken < other.broken) | ((self.broken == 0) & (self.cost < other.cost))


class _State(NamedTuple):
    sign: Array  # (places,) what a flip adds to the bit
    slope: Array  # (places,) of the cost
    penalty: Array  # (places,) the rows' part of each score
    free_at: Array  # (places,) the step at which a flip is no longer tabu; its fraction breaks ties
    excess: Parts  # each (rows,)
    weight: Array  # (rows,)
    broken: Selection  # of the rows
    cost: Array
    cost_weight: Array
    work: Array


_Carry = tuple[_State, Found, Array, Array]  # with the best, the step, and that of the last gain


def _before_writing(index: Array, *tables: Array) -> Parts:
    """Read an entry of each table. Without the kernel, XLA would copy them at the next write."""
    return kernel(lambda *tables: tuple(at(each, index) for each in tables))(*tables)


def _read(table: Array, index: Array) -> Array:
    return table[index] if index.ndim else at(table, index)


def _only_if(condition: Array, change: Callable[[T], T], value: T) -> T:
    """Apply `change` in a loop that runs once or not at all. A `cond` would copy the arrays."""
    return lax.fori_loop(int32(0), int32(condition), lambda _, value: change(value), value)


class Flips:
    """The local search within one core. Variables are indexed by their places in the core.

    An equality's multiplier goes into the scores' costs, and an inequality's into its first weight.
    """

    def __init__(self, program: Presolved, core: Core, rules: Rules, multiplier: Array) -> None:
        self.program, self.core, self.rules = program, core, rules
        self.places = jnp.arange(len(program.least), dtype=jnp.int32)
        of_equalities = jnp.where(program.equality, multiplier, 0)
        self.lagrangian = core.matrix.combined(of_equalities, jnp.zeros_like(program.least))
        self.first_weight = multiplier - of_equalities + rules.increment

    def search(self, keys: Array, x: Array, slope: Array) -> tuple[Found, Array]:
        """The best position from `x` on, with its cost above that of `x`, and the work done."""
        core, rules, excess = self.core, self.rules, self.program.excess(x)
        noise = random.unit(random.words(keys, x.shape))
        state = _State(
            sign=core.variables.gathered(1 - 2 * x),
            slope=core.variables.gathered(slope),
            penalty=jnp.zeros_like(x),
            free_at=jnp.where(self.places < core.variables.size, noise, jnp.inf),
            excess=excess,
            weight=self.first_weight,
            broken=self._broken(excess),
            cost=jnp.float32(0),
            cost_weight=jnp.float32(1),
            work=jnp.int32(0),
        )

        def goes_on(carry: _Carry) -> Array:
            state, _, step, gained_at = carry
            patient = step - gained_at < rules.patience
            return patient & (state.work < MOST_WORK) & (core.variables.size > 0)

        def advance(carry: _Carry) -> _Carry:
            state, best, step, gained_at = carry
            state = self._step(state, step, random.mix(keys[0] + step.astype(jnp.uint32), keys[1]))
            now = Found(state.sign, state.broken.size, state.cost)
            gained_at = jnp.where(now.beats(best), step, gained_at)
            best = _only_if(~best.beats(now), lambda _: now, best)
            return state, best, step + 1, gained_at

        best = Found(state.sign, state.broken.size, state.cost)
        first = self._scored(state), best, int32(1), int32(0)
        state, best, *_ = core.matrix.kernel(lambda: lax.while_loop(goes_on, advance, first))()
        return best._replace(x=core.variables.scattered((1 - best.x) / 2, x)), state.work

    def _step(self, state: _State, step: Array, word: Array) -> _State:
        now = step.astype(jnp.float32)
        place, score = self._best(state, now)
        stuck, feasible = score >= 0, state.broken.size == 0
        state = self._heavier(state, stuck)
        growth = jnp.where(stuck & feasible, 1 + self.rules.cost_growth, 1)
        state = state._replace(cost_weight=jnp.minimum(state.cost_weight * growth, _HEAVIEST))
        row = at(state.broken.members, int32(word >> 1) % jnp.maximum(state.broken.size, 1))
        place = self._best_for(state, now, row, stuck & ~feasible, place)

        draws = random.unit(random.mix(word)), random.unit(word)
        free_at = now + jnp.floor(1 + self.rules.tenure * (0.3 + draws[0])) + draws[1] / 2
        sign, slope, penalty = _before_writing(place, state.sign, state.slope, state.penalty)
        state = self._flipped(state, place, sign)
        return self._settled(
            state._replace(
                sign=put(state.sign, -sign, place),
                penalty=put(state.penalty, -penalty, place),
                free_at=put(state.free_at, free_at, place),
                cost=state.cost + sign * slope,
                work=state.work + _STEP_WORK + self.core.variables.size // 16,
            )
        )

    def _scores(self, state: _State, now: Array, take: Callable[[Array], Array]) -> Array:
        """Score the flips that `take` picks from each table."""
        free_at, slope = take(state.free_at), take(state.slope) + take(self.lagrangian)
        score = state.cost_weight * slope * take(state.sign) + take(state.penalty)
        score += 1e-3 * self.rules.increment * (free_at - jnp.floor(free_at))
        return jnp.where(free_at < now + 1, score, jnp.where(free_at < jnp.inf, _TABU, jnp.inf))

    def _broken(self, excess: Parts) -> Selection:
        return self.core.matrix.selection(is_broken(joined(excess), self.program.least_excess))

    def _excess(self, state: _State, row: Array) -> Array:
        return joined(_read(part, row) for part in state.excess) * _read(self.program.scale, row)

    def _change(self, row: Array, excess: Array, by: Array) -> Array:
        """The change in a row's unweighted penalty, if its scaled excess changes `by` so much."""

        def penalty(excess: Array) -> Array:
            missed = jnp.where(_read(self.program.equality, row), jnp.abs(excess), excess)
            return jnp.where(missed > ROUNDING, missed + self.rules.jump, 0)

        return penalty(excess + by) - penalty(excess)

    def _raised(self, weight: Array) -> Array:
        rules = self.rules
        raised = weight * (1 + rules.growth) + rules.increment
        return jnp.where(weight < _HEAVIEST * rules.increment, raised, weight)

    def _scored(self, state: _State) -> _State:
        def term(row: Array, place: Array, value: Array) -> Array:
            by = value * _read(state.sign, place)
            return self._change(row, self._excess(state, row), by)

        none = jnp.zeros_like(state.penalty)
        return state._replace(penalty=self.core.matrix.summed(state.weight, none, term))

    def _best(self, state: _State, now: Array) -> tuple[Array, Array]:
        scores = self._scores(state, now, lambda table: table)
        return int32(scores.argmin()), scores.min()

    def _heavier(self, state: _State, stuck: Array) -> _State:
        """Raise the weights of the broken rows, if the search is `stuck` at a local minimum."""
        raised = stuck & (state.broken.place >= 0)
        weight = jnp.where(raised, self._raised(state.weight), state.weight)
        return self._scored(state._replace(weight=weight))

    def _best_for(
        self, state: _State, now: Array, row: Array, wanted: Array, place: Array
    ) -> Array:
        """If `wanted`, and if there is one, the best flip that helps a row; or else `place`."""
        *_, rows, places, values = self.core.matrix
        lessens = values * state.sign[places] * self._excess(state, row) < 0
        helps = wanted & (rows == row) & lessens
        scores = jnp.where(helps, self._scores(state, now, lambda table: table[places]), jnp.inf)
        return jnp.where(helps.any(), places[scores.argmin()], place)

    def _flipped(self, state: _State, place: Array, sign: Array) -> _State:
        change = jnp.where(self.core.variables.place == place, sign, 0)
        slope, excess = state.slope, self.program.excess(change, state.excess)
        if self.core.coupling is not None:
            slope = self.core.coupling.combined(jnp.where(self.places == place, sign, 0), slope)
        return state._replace(slope=slope, excess=excess, broken=self._broken(excess))

    def _settled(self, state: _State) -> _State:
        """Bring the scores up to date after a step."""
        return self._scored(state._replace(work=state.work + len(self.core.matrix.value) // 4))


class LoopedFlips(Flips):
    """The same steps, in loops over only the rows and variables that they touch."""

    def _best(self, state: _State, now: Array) -> tuple[Array, Array]:
        def compare(block: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
            def take(table: Array) -> Array:
                return at(table.reshape(-1, _LANES), block)

            scores = self._scores(state, now, take)
            return jnp.where(scores < best[1], block, best[0]), jnp.minimum(scores, best[1])

        none = jnp.zeros(_LANES, jnp.int32), jnp.full(_LANES, jnp.inf, jnp.float32)
        blocks = (self.core.variables.size - 1) // _LANES + 1
        block, scores = lax.fori_loop(int32(0), blocks, compare, none)
        lane = lax.argmin(scores, 0, jnp.int32)
        return at(block, lane) * _LANES + lane, at(scores, lane)

    def _rescored(
        self, state: _State, row: Array, old: tuple[Array, Array], new: tuple[Array, Array]
    ) -> _State:
        """Update the scores after a row's (weight, scaled excess) went from `old` to `new`."""

        def change(place: Array, value: Array) -> Array:
            by = value * at(state.sign, place)
            return new[0] * self._change(row, new[1], by) - old[0] * self._change(row, old[1], by)

        matrix = self.core.matrix
        in_reach = jnp.maximum(old[1], new[1]) > -at(self.program.reach, row)
        work = state.work + 3 + jnp.where(in_reach, at(matrix.end, row) - at(matrix.begin, row), 0)
        return state._replace(penalty=matrix.added(row, in_reach, state.penalty, change), work=work)

    def _heavier(self, state: _State, stuck: Array) -> _State:
        def raise_one(index: Array, state: _State) -> _State:
            row = at(state.broken.members, index)
            (weight,), excess = _before_writing(row, state.weight), self._excess(state, row)
            state = state._replace(weight=put(state.weight, self._raised(weight), row))
            return self._rescored(state, row, (weight, excess), (self._raised(weight), excess))

        return lax.fori_loop(int32(0), jnp.where(stuck, state.broken.size, 0), raise_one, state)

    def _best_for(
        self, state: _State, now: Array, row: Array, wanted: Array, place: Array
    ) -> Array:
        (_, begin, end, _, places, values), excess = self.core.matrix, self._excess(state, row)

        def compare(entry: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
            place = at(places, entry)
            score = self._scores(state, now, lambda table: at(table, place))
            better = (at(values, entry) * at(state.sign, place) * excess < 0) & (score < best[1])
            return jnp.where(better, place, best[0]), jnp.where(better, score, best[1])

        first, last = at(begin, row), jnp.where(wanted, at(end, row), 0)
        return lax.fori_loop(first, last, compare, (place, jnp.float32(jnp.inf)))[0]

    def _flipped(self, state: _State, place: Array, sign: Array) -> _State:
        (_, begin, end, _, rows, _), parts = self.core.transposed, self.program.value_parts

        def change_row(entry: Array, state: _State) -> _State:
            row = at(rows, entry)
            old = _before_writing(row, *state.excess)
            new = tuple(
                each + sign * at(part, entry) for each, part in zip(old, parts, strict=True)
            )
            excess = tuple(put(*pair, row) for pair in zip(state.excess, new, strict=True))
            least, scale = at(self.program.least_excess, row), at(self.program.scale, row)
            was, now = (is_broken(joined(each), least) for each in (old, new))
            broken = _only_if(was != now, lambda rows: _relisted(rows, row, now), state.broken)
            before, after = ((at(state.weight, row), joined(each) * scale) for each in (old, new))
            return self._rescored(state._replace(excess=excess, broken=broken), row, before, after)

        state = lax.fori_loop(at(begin, place), at(end, place), change_row, state)
        if (coupling := self.core.coupling) is None:
            return state
        slope = coupling.added(place, np.True_, state.slope, lambda _, value: sign * value)
        work = (at(coupling.end, place) - at(coupling.begin, place)) // 2
        return state._replace(slope=slope, work=state.work + work)

    def _settled(self, state: _State) -> _State:
        return state


def _relisted(rows: Selection, row: Array, broken: Array) -> Selection:
    """Add a row to the list of broken rows, or remove it by moving the last into its place."""

    def move(index: Array, place: Array) -> tuple[Array, Array]:
        last = at(index, rows.size - 1)
        return jnp.where(broken, row, last), jnp.where(broken, rows.size, at(place, row))

    moved, to = kernel(move)(rows.members, rows.place)
    size = rows.size + jnp.where(broken, int32(1), int32(-1))
    return Selection(size, put(rows.members, moved, to), put(rows.place, to, moved))
