"""The selector's search: a classic swarm whose particles never score a subset twice.

From these starting positions, the hybrid found no better scores in as many subsets.

On wide data some columns raise the score by chance. Columns that the rankings did not find
significant are therefore drawn rarely, and pay a penalty for that selection bias.
"""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import special

from jaxpso._engine.algorithms.bpso import BPSO
from jaxpso._engine.api import searching
from jaxpso._engine.core import validate
from jaxpso._engine.run import host
from jaxpso._engine.xla import devices
from jaxpso.sklearn._filters import Ranking
from jaxpso.sklearn._scores import Scores
from jaxpso.sklearn._subsets import Subsets

_WALK = 32  # the most flips made to get from a scored subset to an unscored one
_IDLE = 10  # the search ends after this many iterations in a row without a new subset
_DIGITS = 12  # scores that agree to this many digits differ only by rounding


@dataclasses.dataclass
class Search:
    """One search. With `wide`, it prefers small subsets and corrects for selection bias.

    Attributes:
        best: the mask of the best subset so far, if any has a score.
        best_score: its score.
    """

    subsets: Subsets
    scores: Scores
    ranking: Ranking
    wide: bool
    feature_cost: float
    random: np.random.Generator
    best: np.ndarray | None = None
    best_score: float = math.nan

    def __post_init__(self) -> None:
        subsets, bits = self.subsets, len(self.subsets.sizes)
        self._significant = np.full(bits, not self.wide)
        self._significant[subsets.bits_of(self.ranking.significant)] = True
        self._order = subsets.bits_of(np.concatenate([self.ranking.together, self.ranking.alone]))
        self._noise, self._best_rank = 0.0, (math.inf, math.inf)
        # Initial chances: significant bits fill the size limit, and the others add about one bit.
        share = subsets.most / max(subsets.sizes @ self._significant, 1)
        self._chance = np.where(self._significant, min(0.5, share), 1 / max(bits, 2)).clip(1e-9)

    def _top(self, order: np.ndarray, count: int) -> np.ndarray:
        priority = np.full(len(order), 0)
        priority[order] = -np.arange(len(order))
        return self.subsets.repaired(priority > -count, priority)

    def _starts(self, particles: int) -> np.ndarray:
        """Start from all features and from the tops of both rankings. Other starts are random."""
        subsets, order, bits = self.subsets, self._order, len(self._order)
        alone = subsets.bits_of(self.ranking.alone)
        significant = order[np.argsort(~self._significant[order], kind="stable")]
        tops = [(alone, bits), (order, len(subsets.bits_of(self.ranking.together)))]
        tops += [(significant, int(self._significant.sum())), (order, bits)]
        counts = np.geomspace(1, max(1, min(bits, subsets.most)), particles // 4 + 1)[:-1]
        tops += [(order, round(count)) for count in counts]
        starts = self.random.random((particles, bits)) < self._chance
        for row, top in zip(starts, tops, strict=False):
            row[:] = self._top(*top)
        return starts

    def _walk(self, bits: np.ndarray, velocity: np.ndarray) -> Iterator[np.ndarray]:
        """Yield allowed positions, one more flip away each time. Undecided bits flip first."""
        yield bits
        unsettled = np.where(bits, -velocity, velocity).clip(max=0)
        for index in np.argsort(-unsettled - self.random.gumbel(size=len(bits)))[:_WALK]:
            bits = bits.copy()
            bits[index] ^= True
            if not self.subsets.allows(bits):  # the repair keeps the flip if it can
                priority = velocity + self.random.gumbel(size=len(bits))
                priority[index] = math.inf if bits[index] else -math.inf
                bits = self.subsets.repaired(bits, priority)
            yield bits

    def _unscored(self, swarm: np.ndarray, velocities: np.ndarray) -> np.ndarray:
        """Repair the positions, and move any that was scored before to one that was not."""
        subsets, result, taken = self.subsets, [], set[bytes]()
        priorities = velocities + self.random.gumbel(size=swarm.shape)
        for sampled, velocity, priority in zip(swarm, velocities, priorities, strict=True):
            for bits in self._walk(subsets.repaired(sampled, priority), velocity):
                if bits.tobytes() not in taken and subsets.masks(bits) not in self.scores:
                    break
            taken.add(bits.tobytes())
            result.append(bits)
        return np.array(result)

    def _probes(self, count: int) -> np.ndarray:
        """Make subsets of the significant features plus one other, to measure the noise."""
        probes = np.tile(self._significant, (count, 1))
        extras = self.random.choice(np.flatnonzero(~self._significant), count)
        for probe, extra in zip(probes, extras, strict=True):
            priority = -np.argsort(self._order).astype(float)
            probe[extra], priority[extra] = True, 1
            probe[:] = self.subsets.repaired(probe, priority)
        return probes

    def _selection_bias(self, swarm: np.ndarray) -> np.ndarray:
        """Estimate the most that chance would add to a score, for so many insignificant features.

        The greatest of N normal values is about sqrt(2 ln N) deviations. There are C(n, k) ways to
        choose k such features, and together they have sqrt(k) times the deviation of one.
        """
        n, k = (~self._significant).sum(), (swarm & ~self._significant).sum(axis=1)
        ways = special.gammaln(n + 1) - special.gammaln(k + 1) - special.gammaln(n - k + 1)
        return self._noise * np.sqrt(2 * k * ways.clip(0))

    def _evaluate(self, swarm: np.ndarray) -> np.ndarray:
        """Score the positions, keep the best, and return their cost, violation and tiebreak."""
        masks = self.subsets.masks(swarm)
        found, counts = self.scores(masks), masks.sum(axis=1)
        costs = self.feature_cost * counts + self._selection_bias(swarm) - found
        costs = np.array([float(f"{cost:.{_DIGITS}g}") for cost in costs])
        ranks = np.where(np.isnan(costs), math.inf, [costs, counts])
        first = np.lexsort(ranks[::-1])[0]
        if (rank := tuple(ranks[:, first])) < self._best_rank:
            self._best_rank, self.best, self.best_score = rank, masks[first], found[first]
        return np.stack([costs, np.zeros(len(swarm)), counts])

    def along_front(self, particles: int, iterations: int) -> Iterator[bool]:
        """Score neighbours of the subsets on the front. Each step yields whether the best changed.

        Features that many of those subsets share are the likeliest to be added and the last to go.
        """
        subsets, scores = self.subsets, self.scores
        for _ in range(iterations if scores.best_by_size and len(subsets.sizes) else 0):
            front = np.array([subsets.bits_in(scores.best_by_size[n][1]) for n in scores.front()])
            merit = front.mean(axis=0) + 1 / (2 + np.argsort(self._order))
            parents = front[self.random.integers(len(front), size=particles)]
            swarm = np.array([self._neighbour(parent, merit) for parent in parents])
            before = self._best_rank, len(scores)
            self._evaluate(self._unscored(swarm, np.tile(np.log(merit), (particles, 1))))
            yield self._best_rank < before[0]
            if len(scores) == before[1]:
                return

    def _neighbour(self, bits: np.ndarray, merit: np.ndarray) -> np.ndarray:
        """Add one bit, drop one, or do both."""
        priority, neighbour = np.log(merit) + self.random.gumbel(size=len(bits)), bits.copy()
        kind = self.random.choice(["add", "drop", "exchange"])
        if kind != "drop" and not bits.all():
            neighbour[np.where(bits, -np.inf, priority).argmax()] = True
        if kind != "add" and bits.any():
            neighbour[np.where(bits, priority, np.inf).argmin()] = False
        return neighbour

    def steps(self, particles: int, iterations: int) -> Iterator[bool]:
        """Score the start and then each iteration. Each step yields whether the best changed.

        The search ends early when it finds no more unscored subsets.
        """
        swarm, seed = self._starts(particles), self.random.integers(2**32, size=2, dtype=np.uint32)
        velocity = np.tile(special.logit(self._chance), (particles, 1))
        if iterations and not self._significant.all():  # one iteration's subsets measure the noise
            probes, iterations = self._probes(particles), iterations - 1
            found = self.scores(self.subsets.masks(probes))
            found = found[np.isfinite(found)]
            self._noise = float(found.std()) if len(found) else 0.0
            self._evaluate(probes)
            yield True
        if not swarm.size:  # there is nothing to choose
            self._evaluate(swarm)
            yield True
            return

        def judge(sampled: np.ndarray, swarm: Any, _: int) -> host.Evaluation:
            positions = self._unscored(sampled.astype(bool), swarm().velocity[0])
            return positions, self._evaluate(positions), len(positions), False

        stop, cpu = searching.Stop(iterations), devices.chosen("cpu")
        task, layout = searching.prepare(
            host.OnHost(), swarm.shape[1], BPSO(particles), stop, runs=1, devices=cpu
        )
        loop, idle = host.HostLoop(task, layout), 0
        carry = loop.first(validate.typed_key(0), 0)
        first: dict[str, np.ndarray] = {
            "seed": seed,
            "position": swarm.astype(np.int8),
            "velocity": velocity.astype("f4"),
        }
        state = carry.state._replace(**{name: rows[None] for name, rows in first.items()})
        loop.begin(carry._replace(state=state))
        for _ in range(iterations + 1):
            before = self._best_rank, len(self.scores)
            loop.iterate(judge)
            yield self._best_rank < before[0]
            if (idle := idle + 1 if len(self.scores) == before[1] else 0) == _IDLE:
                return
