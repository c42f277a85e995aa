"""The swarm's search among subsets: where it starts, what it minimises, and how it moves."""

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

_WALK = 32  # steps from a subset that has been scored, in search of one that has not
_IDLE = 10  # iterations in a row that find none
_DIGITS = 12  # scores that agree this far are equal; the rest is the order of a sum


@dataclasses.dataclass
class Search:
    """One search. With `wide`, it keeps to sparse subsets, and discounts what luck could give.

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
        self._credible = np.full(bits, not self.wide)
        self._credible[subsets.bits_of(self.ranking.credible)] = True
        self._order = subsets.bits_of(np.concatenate([self.ranking.together, self.ranking.alone]))
        self._noise, self._least = 0.0, (math.inf, math.inf)
        # Each bit's first chance of a one: credible bits fill the limit, the others add about one.
        share = subsets.most / max(subsets.sizes @ self._credible, 1)
        self._chance = np.where(self._credible, min(0.5, share), 1 / max(bits, 2)).clip(1e-9)

    def _first(self, order: np.ndarray, count: int) -> np.ndarray:
        favour = np.full(len(order), 0)
        favour[order] = -np.arange(len(order))
        return self.subsets.repaired(favour > -count, favour)

    def _starts(self, particles: int) -> np.ndarray:
        """All features, as far as allowed, and the heads of both rankings; the rest at random."""
        subsets, order, bits = self.subsets, self._order, len(self._order)
        alone = subsets.bits_of(self.ranking.alone)
        credible = order[np.argsort(~self._credible[order], kind="stable")]
        heads = [(alone, bits), (order, len(subsets.bits_of(self.ranking.together)))]
        heads += [(credible, int(self._credible.sum())), (order, bits)]
        counts = np.geomspace(1, max(1, min(bits, subsets.most)), particles // 4 + 1)[:-1]
        heads += [(order, round(count)) for count in counts]
        starts = self.random.random((particles, bits)) < self._chance
        for row, head in zip(starts, heads, strict=False):
            row[:] = self._first(*head)
        return starts

    def _walk(self, bits: np.ndarray, velocity: np.ndarray) -> Iterator[np.ndarray]:
        """Allowed positions ever further from this one. The least settled bits flip first."""
        yield bits
        unsettled = np.where(bits, -velocity, velocity).clip(max=0)
        for index in np.argsort(-unsettled - self.random.gumbel(size=len(bits)))[:_WALK]:
            bits = bits.copy()
            bits[index] ^= True
            if not self.subsets.allows(bits):  # the repair keeps the flip if it can
                favour = velocity + self.random.gumbel(size=len(bits))
                favour[index] = math.inf if bits[index] else -math.inf
                bits = self.subsets.repaired(bits, favour)
            yield bits

    def _new(self, swarm: np.ndarray, velocities: np.ndarray) -> np.ndarray:
        """The positions made allowed and, where possible, new: a repeat would teach nothing."""
        subsets, result, taken = self.subsets, [], set[bytes]()
        favours = velocities + self.random.gumbel(size=swarm.shape)
        for sampled, velocity, favour in zip(swarm, velocities, favours, strict=True):
            for bits in self._walk(subsets.repaired(sampled, favour), velocity):
                if bits.tobytes() not in taken and subsets.masks(bits) not in self.scores:
                    break
            taken.add(bits.tobytes())
            result.append(bits)
        return np.array(result)

    def _probes(self, count: int) -> np.ndarray:
        """The credible features, as far as they leave room, each time with one that is not."""
        probes = np.tile(self._credible, (count, 1))
        extras = self.random.choice(np.flatnonzero(~self._credible), count)
        for probe, extra in zip(probes, extras, strict=True):
            favour = -np.argsort(self._order).astype(float)
            probe[extra], favour[extra] = True, 1
            probe[:] = self.subsets.repaired(probe, favour)
        return probes

    def _luck(self, swarm: np.ndarray) -> np.ndarray:
        """What the luckiest choice of as many features without credit would add to a score.

        The greatest of N normal values is about sqrt(2 ln N) deviations. There are C(n, k) ways to
        choose k such features, and together they have sqrt(k) times the deviation of one.
        """
        n, k = (~self._credible).sum(), (swarm & ~self._credible).sum(axis=1)
        ways = special.gammaln(n + 1) - special.gammaln(k + 1) - special.gammaln(n - k + 1)
        return self._noise * np.sqrt(2 * k * ways.clip(0))

    def _judged(self, swarm: np.ndarray) -> np.ndarray:
        """Score the positions, note the best, and give their cost, violation and tiebreak."""
        masks = self.subsets.masks(swarm)
        found, counts = self.scores(masks), masks.sum(axis=1)
        costs = self.feature_cost * counts + self._luck(swarm) - found
        costs = np.array([float(f"{cost:.{_DIGITS}g}") for cost in costs])
        ranks = np.where(np.isnan(costs), math.inf, [costs, counts])
        first = np.lexsort(ranks[::-1])[0]
        if (rank := tuple(ranks[:, first])) < self._least:
            self._least, self.best, self.best_score = rank, masks[first], found[first]
        return np.stack([costs, np.zeros(len(swarm)), counts])

    def along_front(self, particles: int, iterations: int) -> Iterator[bool]:
        """Score neighbours of the subsets on the front, and tell whether the best has changed.

        Features that many of those subsets have are the likeliest to be added, and the last to go.
        """
        subsets, scores = self.subsets, self.scores
        for _ in range(iterations if scores.best_by_size and len(subsets.sizes) else 0):
            front = np.array([subsets.bits_in(scores.best_by_size[n][1]) for n in scores.front()])
            merit = front.mean(axis=0) + 1 / (2 + np.argsort(self._order))
            parents = front[self.random.integers(len(front), size=particles)]
            swarm = np.array([self._neighbour(parent, merit) for parent in parents])
            before = self._least, len(scores)
            self._judged(self._new(swarm, np.tile(np.log(merit), (particles, 1))))
            yield self._least < before[0]
            if len(scores) == before[1]:
                return

    def _neighbour(self, bits: np.ndarray, merit: np.ndarray) -> np.ndarray:
        """These bits with one added, one dropped, or both."""
        favour, neighbour = np.log(merit) + self.random.gumbel(size=len(bits)), bits.copy()
        kind = self.random.choice(["add", "drop", "exchange"])
        if kind != "drop" and not bits.all():
            neighbour[np.where(bits, -np.inf, favour).argmax()] = True
        if kind != "add" and bits.any():
            neighbour[np.where(bits, favour, np.inf).argmin()] = False
        return neighbour

    def steps(self, particles: int, iterations: int) -> Iterator[bool]:
        """Take the start and then each iteration, and tell whether it found a better subset.

        Ends early when it finds no more subsets that have not been scored.
        """
        swarm, seed = self._starts(particles), self.random.integers(2**32, size=2, dtype=np.uint32)
        velocity = np.tile(special.logit(self._chance), (particles, 1))
        if iterations and not self._credible.all():  # one iteration's subsets measure the noise
            probes, iterations = self._probes(particles), iterations - 1
            found = self.scores(self.subsets.masks(probes))
            found = found[np.isfinite(found)]
            self._noise = float(found.std()) if len(found) else 0.0
            self._judged(probes)
            yield True
        if not swarm.size:  # there is nothing to choose
            self._judged(swarm)
            yield True
            return

        def judge(sampled: np.ndarray, swarm: Any, _: int) -> host.Evaluation:
            positions = self._new(sampled.astype(bool), swarm().velocity[0])
            return positions, self._judged(positions), len(positions), False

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
            before = self._least, len(self.scores)
            loop.iterate(judge)
            yield self._least < before[0]
            if (idle := idle + 1 if len(self.scores) == before[1] else 0) == _IDLE:
                return
