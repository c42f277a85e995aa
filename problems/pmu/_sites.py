"""The validated data of a placement problem, as arrays over the buses."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from jaxpso.problems.grid import Grid

Survive = Literal["pmu-loss", "line-outage"]
LAST_STAGE_WEIGHT = 100  # of a bus unobserved after a roll-out's last stage; earlier ones weigh 1

_IF_SET = {"digest": "if set"}  # an unused option does not change the hash in a stored study


class Lists(NamedTuple):
    """A sparse pattern: list i is `items[start[i] : start[i + 1]]`."""

    start: np.ndarray
    items: np.ndarray

    @classmethod
    def of(cls, owners: np.ndarray, items: np.ndarray, count: int) -> "Lists":
        start = np.concatenate([[0], np.cumsum(np.bincount(owners, minlength=count))])
        return cls(start.astype(np.int32), items[np.lexsort((items, owners))].astype(np.int32))

    @property
    def sizes(self) -> np.ndarray:
        return np.diff(self.start)

    @property
    def owners(self) -> np.ndarray:
        """The list that each item is in."""
        return np.repeat(np.arange(len(self.start) - 1, dtype=np.int32), self.sizes)


def capacity(size: int) -> int:
    """A round size to pad to, so that similar data share a compiled program."""
    return max(512, 1 << (size - 1).bit_length())


def padded(values: np.ndarray, size: int, fill: int = 0) -> np.ndarray:
    return np.pad(values.astype(np.int32), (0, size - len(values)), constant_values=fill)


@dataclass(frozen=True, eq=False)
class Sites:
    """What a PMU costs at each bus, where one may go, and what must be observed."""

    grid: Grid
    cost: np.ndarray  # (N,) float64; 0 where a PMU exists
    existing: np.ndarray  # (N,) bool
    forbidden: np.ndarray  # (N,) bool; never where a PMU exists
    zero_injection: np.ndarray  # (N,) bool: the buses whose current law is used
    survive: Survive | None
    channels: int | None = field(default=None, metadata=_IF_SET)  # lines that a PMU can measure
    budgets: tuple[float, ...] | None = field(default=None, metadata=_IF_SET)  # by stage

    @property
    def stages(self) -> int:
        return len(self.budgets) if self.budgets else 1

    @property
    def stage_weights(self) -> np.ndarray:
        """(stages,) what an unobserved bus adds to the cost of a roll-out."""
        return np.append(np.ones(self.stages - 1), LAST_STAGE_WEIGHT if self.stages > 1 else 1)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.stages, len(self.cost)) if self.stages > 1 else self.cost.shape

    @property
    def redundancy(self) -> np.ndarray:
        """(N,) the buses that a PMU measures, which is what it adds to the SORI."""
        return self.reach.sizes.clip(max=1 + (self.channels or len(self.cost)))

    @cached_property
    def reach(self) -> Lists:
        """The connectivity matrix A: each bus with its neighbours."""
        (first, second), own = self.grid.edges.pairs.T, np.arange(self.grid.n_buses)
        return Lists.of(np.r_[own, first, second], np.r_[own, second, first], len(own))

    @cached_property
    def laws(self) -> Lists:
        """For each bus, the zero-injection buses whose current law it appears in."""
        kept = self.zero_injection[self.reach.items]
        return Lists.of(self.reach.owners[kept], self.reach.items[kept], self.grid.n_buses)
