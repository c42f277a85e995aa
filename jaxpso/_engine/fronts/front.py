"""`Front`, the result of `pareto`."""

import dataclasses
import itertools
import os
from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax
import moocore
import numpy as np
from jax.typing import ArrayLike

from jaxpso._engine.fronts.archive import scaled
from jaxpso._engine.problem.coding import Position
from jaxpso._errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True)
class Front:
    """Feasible positions, of which none is as good as another in every cost.

    They are in order of their first cost, and `len` gives their number.

    Attributes:
        cost: (points, objectives).
        position: (points, *shape) int8, or for spaces a pytree with a first axis of points.
        evaluations: how many the search made, with a gradient counted as one.

    Examples:
        >>> front = Front(np.array([[0.0, 9], [2, 3], [8, 0]]), np.eye(3, dtype=np.int8), 100)
        >>> front.knee(), front.position_of(front.knee()).tolist(), front.hypervolume([10, 10])
        (1, [0, 1, 0], 64.0)
    """

    cost: np.ndarray
    position: Position
    evaluations: int

    def __len__(self) -> int:
        return len(self.cost)

    def position_of(self, point: int) -> Position:
        """Return the position of the point with this index, as the objective takes it."""
        return jax.tree.map(lambda rows: rows[point], self.position)

    def hypervolume(self, reference: ArrayLike | None = None) -> float:
        """Measure the volume of cost space that the front dominates, up to a reference point.

        Args:
            reference: a bad value for each objective. Give the same one to compare two fronts. By
                default it lies a tenth of this front's range beyond its worst costs.

        Returns:
            The volume, computed by `moocore`. More is better.
        """
        if not len(self):
            return 0.0
        if reference is None:
            extent = np.ptp(self.cost, axis=0)
            reference = self.cost.max(axis=0) + np.where(extent > 0, extent / 10, 1)
        if np.shape(reference) != self.cost.shape[1:]:
            raise InputError(f"reference must have {self.cost.shape[1]} values, one for each cost")
        return float(moocore.hypervolume(self.cost, ref=np.asarray(reference, float)))

    def knee(self) -> int:
        """Return the index of the knee, where a gain in one cost takes a large loss in another.

        With each cost scaled from 0 to 1, the knee has the least sum of costs. If an end of the
        front has as small a sum, the knee is the point nearest to the best of all costs.
        """
        if not len(self):
            raise InputError("the front is empty, so it has no knee")
        sums = (points := scaled(self.cost)).sum(axis=1)
        bends = sums.min() < sums[points.argmin(axis=0)].min() - 1e-6
        return int(np.argmin(sums if bends else (points**2).sum(axis=1)))

    def plot(
        self, path: str | os.PathLike[str] | None = None, *, names: Sequence[str] | None = None
    ) -> "Figure":
        """Draw each pair of costs against each other, with the knee marked.

        Args:
            path: a file to save the figure to, such as "front.png".
            names: the names of the objectives, for the axes.

        Returns:
            The matplotlib figure.
        """
        from matplotlib.figure import Figure

        from jaxpso._drawing import style

        count = self.cost.shape[1]
        names = [f"cost {index}" for index in range(count)] if names is None else names
        if isinstance(names, str) or len(names) != count:
            raise InputError(f"names must be a list of {count} names, one for each cost")
        knee = [self.knee()] if len(self) else []
        with style():
            figure = Figure((2.2 * count + 1, 2.0 * count), layout="constrained")
            grid = figure.add_gridspec(count - 1, count - 1)
            for across, up in itertools.combinations(range(count), 2):
                axes = figure.add_subplot(grid[up - 1, across])
                x, y = self.cost[:, across], self.cost[:, up]
                axes.scatter(x, y, s=np.clip(3000 / (len(self) + 1), 2, 20), linewidths=0)
                axes.scatter(x[knee], y[knee], s=110, marker="*", color="tab:red", label="knee")
                axes.set(xlabel=str(names[across]), ylabel=str(names[up]))
                axes.locator_params(nbins=5)
            figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper right")
            figure.suptitle(f"Pareto front of {len(self):,} point{'s' * (len(self) != 1)}")
            if path is not None:
                figure.savefig(path, dpi=150)
        return figure
