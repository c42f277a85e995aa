"""A binary program as a user states it."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike
from scipy import sparse

from jaxpso import BPSO, Check, InputError
from jaxpso.extend import Constraints, Method, Model, Plan, PlannedProblem, classic, has_kernels
from jaxpso.problems.program import _exact, _hybrid, _input
from jaxpso.problems.program._blocks import Narrow, Whole, Wide
from jaxpso.problems.program._fitness import Fitness
from jaxpso.problems.program._packed import for_bits
from jaxpso.problems.program._padding import padded
from jaxpso.problems.program._rows import Limits


@dataclasses.dataclass(frozen=True, eq=False)
class _Structure:
    """All but the cost vector. JAX does not look inside, so it stays NumPy under `jit`."""

    quadratic: sparse.csr_array
    limits: Limits


class BinaryProgram(PlannedProblem):
    """A linear or quadratic cost of bits, under linear constraints.

        minimise    cost @ x + x @ quadratic @ x
        subject to  lower <= matrix @ x <= upper

    Matrices may be dense or `scipy.sparse`. They are copied, and only their non-zeros are kept.

    Args:
        cost: (variables,). To maximise, negate it. It alone may be a traced value.
        quadratic: (variables, variables); it need not be symmetric.
        matrix: (rows, variables), or (variables,) for one row.
        lower: (rows,), or one number for all; None or -inf for no bound.
        upper: likewise, with inf. A row whose bounds are equal is an equality.

    Examples:
        >>> import jaxpso
        >>> knapsack = BinaryProgram(cost=[-6, -5, -4], matrix=[[4, 3, 2]], upper=5)
        >>> jaxpso.solve(knapsack, key=0, iterations=5).best_position.tolist()
        [0, 1, 1]
        >>> knapsack.check([1, 1, 0]).broken
        ('row 0 is 7, above its upper bound of 5',)
    """

    def __init__(
        self,
        cost: ArrayLike,
        quadratic: Any = None,
        matrix: Any = None,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
    ) -> None:
        self.cost = _input.cost_vector(cost)
        variables = len(self.cost)
        self._structure = _Structure(
            _input.sparse_matrix("quadratic", quadratic, variables, variables),
            _input.limits(matrix, lower, upper, variables),
        )

    @property
    def shape(self) -> tuple[int]:
        """(variables,)."""
        return (len(self.cost),)

    @property
    def quadratic(self) -> sparse.csr_array:
        """(variables, variables), without non-zeros if the cost is linear."""
        return self._structure.quadratic

    @property
    def matrix(self) -> sparse.csr_array:
        """(rows, variables)."""
        return self._structure.limits.matrix

    @property
    def lower(self) -> np.ndarray:
        """(rows,), -inf where there is no bound."""
        return self._structure.limits.lower

    @property
    def upper(self) -> np.ndarray:
        """(rows,), inf where there is no bound."""
        return self._structure.limits.upper

    def evaluate(self, x: Array) -> tuple[Array, Array]:
        """Score one position in JAX.

        Args:
            x: (variables,) zeros and ones.

        Returns:
            In float32, the cost and the sum of the amounts by which rows miss their bounds.
        """
        if jnp.shape(x) != self.shape:
            raise InputError(f"a position must have shape {self.shape}, not {jnp.shape(x)}")
        fitness = Fitness(self.cost, self.quadratic, self._structure.limits, Whole)
        cost, violation = fitness.evaluate(jnp.asarray(x)[None])
        return cost[0], violation[0]

    def check(self, x: ArrayLike) -> Check:
        """Score one position in float64.

        A row of whole numbers must hold exactly. Any other may miss a bound by 1e-12 of the sum of
        its coefficients' sizes, so that 0.1 + 0.2 meets 0.3.

        Args:
            x: (variables,) zeros and ones.

        Returns:
            The cost, the violation, and a sentence for each broken row, counted from 0.
        """
        x = _input.position(x, self.shape)
        activity, (least, most) = self.matrix @ x, self._structure.limits.allowed()
        broken, violation = [], 0.0
        for row in np.flatnonzero((activity < least) | (activity > most)):
            side = "above its upper" if activity[row] > most[row] else "below its lower"
            bound = (self.upper if activity[row] > most[row] else self.lower)[row]
            broken.append(f"row {row} is {activity[row]:.15g}, {side} bound of {bound:.15g}")
            violation += abs(float(activity[row] - bound))
        cost = np.asarray(self.cost, np.float64) @ x
        cost += x @ (self.quadratic @ x) if self.quadratic.nnz else 0
        return Check(float(cost), tuple(broken), violation)

    def plan(self, method: Method, constraints: Constraints | None, iterations: int | None) -> Plan:
        """See `PlannedProblem.plan`. "classic" is the plain swarm on `evaluate`."""
        data = self.cost, self.quadratic, self._structure.limits
        constraints, kernels = constraints or "rank", has_kernels()
        if method == "classic":
            fitness = for_bits(Fitness(*data, Narrow if kernels else Whole), self._structure.limits)
            plan = Plan(classic(fitness, constraints), BPSO(constraints=constraints))
            if not (kernels and isinstance(fitness, Fitness)):
                return plan
            shared = classic(padded(fitness, more_variables=False), constraints)
            return dataclasses.replace(plan, padded=shared)
        return _hybrid.plan(_hybrid.Annealed(*data, Narrow if kernels else Wide), constraints)

    def relaxation(self, position: np.ndarray | None) -> Model:
        """See `PlannedProblem.relaxation`. The model is exact."""
        return _exact.model(self, *self._structure.limits.allowed())
