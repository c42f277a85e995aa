"""`BinaryProgram`, the public class for a problem that is stated with matrices."""

import dataclasses
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike
from scipy import sparse

from jaxpso import BPSO, Check, InputError
from jaxpso.extend import (
    Constraints,
    Method,
    Model,
    Plan,
    PlannedProblem,
    classic,
    has_kernels,
    validate,
)
from jaxpso.problems.program import _exact, _hybrid, _input
from jaxpso.problems.program._blocks import ArrayBlocks, LoopedBlocks, NoBlocks
from jaxpso.problems.program._fitness import Fitness
from jaxpso.problems.program._packed import for_bits
from jaxpso.problems.program._padding import padded
from jaxpso.problems.program._rows import Limits

_IF_SET = {"digest": "if set"}  # an unused option does not change the hash in a stored study
_MOST_DESCRIBED = 200


@dataclasses.dataclass(frozen=True, eq=False)
class _Structure:
    """All data but the cost vector. JAX does not trace it, so it stays NumPy under `jit`."""

    quadratic: sparse.csr_array
    limits: Limits
    constant: float | None = dataclasses.field(default=None, metadata=_IF_SET)
    maximize: bool | None = dataclasses.field(default=None, metadata=_IF_SET)
    names: Sequence[Hashable] | None = dataclasses.field(default=None, metadata=_IF_SET)
    row_names: Sequence[Hashable] | None = dataclasses.field(default=None, metadata=_IF_SET)


class BinaryProgram(PlannedProblem):
    """A linear or quadratic cost of bits, under linear constraints.

        minimise    cost @ x + x @ quadratic @ x + constant
        subject to  lower <= matrix @ x <= upper

    Matrices may be dense or `scipy.sparse`. They are copied, and only their non-zeros are kept.

    Args:
        cost: (variables,). This is the only argument that may be a traced value.
        quadratic: (variables, variables); it need not be symmetric.
        matrix: (rows, variables), or (variables,) for one row.
        lower: (rows,), or one number for all; None or -inf for no bound.
        upper: likewise, with inf. A row whose bounds are equal is an equality.
        constant: added to the objective.
        maximize: seek the greatest objective. Every search minimises, so the costs of results,
            checks and certificates are then the objective negated; `objective` gives it as stated.
        names: of the variables, all different; by default their numbers from 0.
        row_names: of the rows, for the messages of `check`; by default their numbers from 0.
        name: of the program, for titles.
        notes: what its reader skipped or assumed.

    Examples:
        >>> import jaxpso
        >>> knapsack = BinaryProgram(cost=[-6, -5, -4], matrix=[[4, 3, 2]], upper=5)
        >>> jaxpso.solve(knapsack, key=0, iterations=5).best_position.tolist()
        [0, 1, 1]
        >>> knapsack.check([1, 1, 0]).broken
        ('row 0 is 7, above its upper bound of 5',)
        >>> named = BinaryProgram([6, 5, 4], maximize=True, names=["axe", "rope", "map"])
        >>> named.chosen([0, 1, 1]), named.objective([0, 1, 1]), named.check([0, 1, 1]).cost
        (['rope', 'map'], 9.0, -9.0)
    """

    name = "program"

    def __init__(
        self,
        cost: ArrayLike,
        quadratic: Any = None,
        matrix: Any = None,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        *,
        constant: float = 0.0,
        maximize: bool = False,
        names: Iterable[Hashable] | None = None,
        row_names: Iterable[Hashable] | None = None,
        name: str = "",
        notes: Iterable[str] = (),
    ) -> None:
        self.cost = _input.cost_vector(cost)
        variables = len(self.cost)
        self._structure = _Structure(
            _input.sparse_matrix("quadratic", quadratic, variables, variables),
            limits := _input.limits(matrix, lower, upper, variables),
            _input.constant(constant) or None,
            validate.flag("maximize", maximize) or None,
            _input.names("names", names, variables),
            _input.names("row_names", row_names, len(limits.lower)),
        )
        if name or notes:  # see `_IF_SET`
            self.name, self.notes = name or self.name, tuple(notes)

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

    @property
    def constant(self) -> float:
        """The constant term of the objective."""
        return self._structure.constant or 0.0

    @property
    def maximize(self) -> bool:
        """Whether costs are the objective negated."""
        return bool(self._structure.maximize)

    @property
    def names(self) -> Sequence[Hashable]:
        """The names of the variables."""
        return self._structure.names or range(len(self.cost))

    @property
    def row_names(self) -> Sequence[Hashable]:
        """The names of the rows."""
        return self._structure.row_names or range(len(self.lower))

    @property
    def cost_unit(self) -> str:
        """How a study's report labels the cost."""
        return "the objective negated" if self.maximize else ""

    def _minimised(self) -> tuple[Any, sparse.csr_array, Limits, float]:
        if self.maximize:
            return -self.cost, -self.quadratic, self._structure.limits, -self.constant
        return self.cost, self.quadratic, self._structure.limits, self.constant

    def chosen(self, x: ArrayLike) -> list[Hashable]:
        """The names of the variables that are 1 in a position."""
        return [self.names[i] for i in np.flatnonzero(_input.position(x, self.shape)).tolist()]

    def objective(self, x: ArrayLike) -> float:
        """The objective of a position in float64, as it was stated: not negated if maximised."""
        x = _input.position(x, self.shape)
        value = np.asarray(self.cost, np.float64) @ x
        value += x @ (self.quadratic @ x) if self.quadratic.nnz else 0
        return float(value + self.constant)

    def evaluate(self, x: Array) -> tuple[Array, Array]:
        """Score one position in JAX.

        Args:
            x: (variables,) zeros and ones.

        Returns:
            In float32, the cost and the sum of the amounts by which rows miss their bounds.
        """
        if jnp.shape(x) != self.shape:
            raise InputError(f"a position must have shape {self.shape}, not {jnp.shape(x)}")
        cost, violation, *_ = Fitness(*self._minimised(), NoBlocks).evaluate(jnp.asarray(x)[None])
        return cost[0], violation[0]

    def check(self, x: ArrayLike) -> Check:
        """Score one position in float64.

        A row of whole numbers must hold exactly. Any other may miss a bound by 1e-12 of the sum of
        its coefficients' sizes, so that 0.1 + 0.2 meets 0.3.

        Args:
            x: (variables,) zeros and ones.

        Returns:
            The cost, the violation, and a sentence for each broken row.
        """
        x = _input.position(x, self.shape)
        activity, (least, most) = self.matrix @ x, self._structure.limits.allowed()
        broken, violation = [], 0.0
        for row in np.flatnonzero((activity < least) | (activity > most)).tolist():
            side = "above its upper" if activity[row] > most[row] else "below its lower"
            bound = (self.upper if activity[row] > most[row] else self.lower)[row]
            name = self.row_names[row]
            broken.append(f"row {name} is {activity[row]:.15g}, {side} bound of {bound:.15g}")
            violation += abs(float(activity[row] - bound))
        cost = 0.0 - self.objective(x) if self.maximize else self.objective(x)
        return Check(cost, tuple(broken), violation)

    def plan(self, method: Method, constraints: Constraints | None, iterations: int | None) -> Plan:
        """Choose the search for a method. "classic" is the plain swarm on `evaluate`."""
        data, constraints, kernels = self._minimised(), constraints or "rank", has_kernels()
        if method == "classic":
            fitness = for_bits(
                Fitness(*data, LoopedBlocks if kernels else NoBlocks), self._structure.limits
            )
            plan = Plan(classic(fitness, constraints), BPSO(constraints=constraints))
            if not (kernels and isinstance(fitness, Fitness)):
                return plan
            shared = classic(padded(fitness, more_variables=False), constraints)
            return dataclasses.replace(plan, preferred=shared)
        return _hybrid.plan(data, LoopedBlocks if kernels else ArrayBlocks, constraints)

    def relaxation(self, position: np.ndarray | None) -> Model:
        """Build the exact mixed-integer model that `certify` solves."""
        return _exact.model(*self._minimised())

    def axis_names(self) -> Mapping[str, Sequence[str]]:
        """Label a position's axis with the variables' names, if they were given."""
        return {"variable": list(map(str, self.names))} if self._structure.names else {}

    def describe(self, position: np.ndarray) -> str:
        """Give a position's objective and its variables at 1, in one line."""
        names = list(map(str, self.chosen(position)))
        rest = f" and {len(names) - _MOST_DESCRIBED:,} more" * (len(names) > _MOST_DESCRIBED)
        shown = ", ".join(names[:_MOST_DESCRIBED]) or "none"
        return f"The objective is {self.objective(position):,.12g}. At 1: {shown}{rest}."
