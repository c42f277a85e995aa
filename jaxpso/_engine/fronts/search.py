"""The search for a front: guided chains on weighted sums, and a Pareto local search.

Each chain minimises its own weighted sum of the costs. A weighted sum finds only the front's convex
hull, so the local search fills the gaps by moving members of the archive towards one another. A
generation is a turn of each of the two. Every evaluated position is offered to the archive.
"""

import contextlib
import math
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._engine.algorithms.guided.chain import Chain
from jaxpso._engine.fronts import moves
from jaxpso._engine.fronts.archive import Archive, scaled
from jaxpso._engine.fronts.objectives import InJax, InPython
from jaxpso._engine.problem.blocks import Blocks
from jaxpso._engine.run.executor import Control
from jaxpso._engine.run.host import Repair

_MOST_CHAINS, _MOST_NEIGHBOURS = 16, 4096  # in a batch
_EVALUATIONS_A_CHAIN = 20_000  # each chain learns for itself, so a small budget gets only one
_BATCH_WORK = 2**27  # the operations in one batch; some tens of milliseconds
_FEWEST_ROUNDS = 4  # the chains' rounds in a generation, or one per chain if that is more
_TRIES = 2  # neighbours in a generation, for each member of the archive
_MATES = 4  # the second parent is the nearest of so many members
_CONCENTRATION = 0.8  # of random weights; below 1, the edges of the front get more of them
_END_SHARE = 0.2  # the share of weightings that are nearly all on one cost
_LEAST_ARCHIVE = 2_000
_THINNING_SECONDS = 1e-5  # for each member of the archive, about
_IDLE = 20  # the search ends after so many generations without a new position


class _LimitReached(Exception):
    pass


class FrontSearch:
    """One search. `run` fills an archive until a limit is reached."""

    def __init__(
        self,
        objective: InJax | InPython,
        blocks: Blocks,
        repair: Repair,
        control: Control,
        key: Array,
    ) -> None:
        self._objective, self._blocks, self._bits = objective, jax.device_put(blocks), blocks.bits
        self._repair, self._control, self._limit = repair, control, objective.allowance
        self._random = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        self._seed, self._real = self._seeds(), jnp.result_type(float)
        affordable = _BATCH_WORK / (objective.work + 64 * self._bits)
        chains = min(_MOST_CHAINS, affordable / 8, self._limit / _EVALUATIONS_A_CHAIN)
        self._chains, self._candidates = max(1, int(chains)), 4 if chains < 1 else 8
        self._rounds = max(_FEWEST_ROUNDS, self._chains)
        self._neighbours = int(np.clip(min(affordable, self._limit / 1000), 16, _MOST_NEIGHBOURS))
        self._found: list[tuple[np.ndarray, np.ndarray]] = []
        self._batches, self._began = 0, time.monotonic()
        self._closing_seconds = 0.0  # kept back from a time limit, to update and thin the archive

    def run(self, start: np.ndarray | None, size: int) -> Archive:
        """The archive at the end, with at most `size` points."""
        count, bits = self._chains * self._candidates, self._bits
        if start is None:
            start = self._call(moves.at_random, self._seed, count=count, bits=bits)
        _, values = self._evaluated(start)
        known = values[np.isfinite(values[:, 0]), 1:]
        spread = np.ptp(known, axis=0) if len(known) else np.zeros(known.shape[1])
        self._spread = np.where(spread > 0, spread, 1)
        self._archive = Archive(bits, len(spread), max(size, _LEAST_ARCHIVE))
        self._update_archive()
        seeds = self._seeds(self._chains)
        chains = self._call(moves.first_chains, seeds, self._weights(), bits=bits)
        idle, stalled = 0, np.ones(self._chains, bool)
        with contextlib.suppress(_LimitReached):
            while idle < _IDLE:
                before = self._objective.evaluations
                chains = self._descended(self._reweighted(chains, stalled))
                self._fill_in()
                self._update_archive()
                idle = idle + 1 if self._objective.evaluations == before else 0
                # A chain's patience grows with the search, so later chains anneal for longer.
                rounds = np.asarray(chains.round)
                stalled = rounds - np.asarray(chains.improved_at) >= rounds // 32
        self._update_archive(done=True)
        self._archive.finish(size)
        return self._archive

    def _call(self, part: Callable[..., Any], *arrays: Any, **sizes: int) -> Any:
        return moves.compiled(part, **sizes)(self._blocks, *arrays)

    def _seeds(self, *shape: int) -> np.ndarray:
        return self._random.integers(2**32, size=(*shape, 2), dtype=np.uint32)

    def _evaluated(self, positions: Any) -> tuple[np.ndarray, np.ndarray]:
        """Repair and evaluate positions, and queue them for the archive."""
        x, cancel = np.asarray(positions), self._control.cancel
        late = time.monotonic() + self._closing_seconds >= self._control.deadline
        if self._batches and (late or (cancel is not None and cancel.is_set())):
            raise _LimitReached
        flat = x.reshape(-1, self._bits)
        flat = self._repair(self._seed, self._batches, flat, lambda: None).astype(bool)
        if (values := self._objective(flat)) is None:
            raise _LimitReached
        self._batches += 1
        self._found.append((flat, values))
        return flat.reshape(x.shape), values.reshape(*x.shape[:-1], -1)

    def _update_archive(self, *, done: bool = False) -> None:
        began, control = time.monotonic(), self._control
        if self._found:
            self._archive.add(*map(np.concatenate, zip(*self._found, strict=True)))
            self._found, seconds = [], time.monotonic() - began
            self._closing_seconds = 2 * seconds + _THINNING_SECONDS * len(self._archive)
        if control.progress is not None:
            timed = (began - self._began) / max(control.deadline - self._began, 1e-9)
            share = min(1.0, max(done, timed, self._objective.evaluations / self._limit))
            control.progress(share, float(self._archive.cost[:, 0].min(initial=math.inf)))

    def _weights(self) -> np.ndarray:
        """(chains, objectives): random weights, in units of the front's range."""
        cost = self._archive.cost
        extent = np.ptp(cost, axis=0) if len(cost) else 0 * self._spread
        shares = self._random.dirichlet([_CONCENTRATION] * len(extent), self._chains)
        ends = self._random.random((self._chains, 1)) < _END_SHARE
        shares = np.where(ends, 0.01 * shares + (shares == shares.max(axis=1)[:, None]), shares)
        return (shares / np.where(extent > 0, extent, self._spread)).astype(self._real)

    def _reweighted(self, chains: Chain, chosen: np.ndarray) -> Chain:
        """Give the `chosen` chains new weights, and the archive's best members for those."""
        if not len(archive := self._archive) or not chosen.any():
            return chains
        best = (archive.cost @ (weights := self._weights()).T).argmin(axis=0)
        values = np.pad(archive.cost[best], ((0, 0), (1, 0))).astype(self._real)
        return self._call(moves.reweighted, chains, chosen, weights, archive.x[best], values)

    def _descended(self, chains: Chain) -> Chain:
        for _ in range(self._rounds):
            x, values = self._evaluated(
                self._call(moves.candidates, chains, count=self._candidates)
            )
            chains = self._call(moves.updated, chains, x, values.astype(self._real))
            if (grads := self._objective.gradients(chains.x)) is not None:
                chains = self._call(moves.with_gradients, chains, grads)
        return chains

    def _fill_in(self) -> None:
        """Evaluate neighbours of the archive's members, mostly of those that have had few."""
        if not len(archive := self._archive):
            return
        # With one chain, the two searches get equal evaluations. More chains mean cheaper ones.
        most, batch = self._rounds * self._candidates * self._chains**2, self._neighbours
        shape = math.ceil(min(_TRIES * len(archive), most) / batch), batch
        points, chance = scaled(archive.cost).astype(np.float32), 1 / (archive.tries + 8)
        parents = self._random.choice(len(archive), shape, p=chance / chance.sum())
        archive.tries += np.bincount(parents.ravel(), minlength=len(archive))
        for first in parents:
            mates = self._random.integers(len(archive), size=(_MATES, batch))
            distance = np.abs(points[mates] - points[first]).sum(axis=-1)
            nearest = np.where(mates == first, np.inf, distance).argmin(axis=0)
            pairs = archive.x[first], archive.x[mates[nearest, np.arange(batch)]]
            self._evaluated(self._call(moves.neighbours, self._seeds(), *pairs))
