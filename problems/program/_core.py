"""The presolved program as arrays, and a *core*: the variables that a round may change."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from jaxpso.problems.program._blocks import Parts, by_column
from jaxpso.problems.program._padding import extended
from jaxpso.problems.program._presolve import presolved
from jaxpso.problems.program._rows import Limits, exact_rows, row_sums
from jaxpso.problems.program._sparse import Selection, Sparse


class Presolved(NamedTuple):
    """The rows as `matrix @ x <= bound`, or `== bound`, each scaled to a mean coefficient of 1.

    Whether a row is broken is told from its exact parts, which are not scaled; see `_rows`.
    Rows and variables beyond the program's own are empty, and fixed at 0.
    """

    matrix: Sparse
    transposed: Sparse
    coupling: Sparse | None  # see `Fitness`
    bound: Any  # (rows,)
    equality: Any  # (rows,) bool
    reach: Any  # (rows,) no flip breaks a row that has this much slack
    scale: Any  # (rows,) what turns an exact excess into a scaled one
    least_excess: Any  # (rows,) exact
    bound_parts: Parts
    value_parts: Parts  # of `transposed`
    least: Any  # (variables,) 1 if it is fixed there
    most: Any  # (variables,) 0 if it is fixed there

    @classmethod
    def of(
        cls, limits: Limits, coupling: sparse.csr_array, sizes: tuple[int, ...], form: type[Sparse]
    ) -> Self:
        """`sizes` are the padded counts of variables, rows, non-zeros and quadratic terms."""
        (limits, least, most), (variables, rows, entries, products) = presolved(limits), sizes
        exact, matrix, parts = exact_rows(limits)
        size, length = row_sums(matrix, np.abs(matrix.data)), np.diff(matrix.indptr)
        scale, equality = np.maximum(length, 1) / np.where(length, size, 1), exact.least > -np.inf
        scaled = sparse.csr_array(matrix * scale[:, None])
        reach = np.where(equality, np.inf, abs(scaled).max(axis=1).toarray())

        def padded(size: int, *arrays: Any) -> tuple[Any, ...]:
            return tuple(extended(array.astype(np.float32), size) for array in arrays)

        return cls(  # type: ignore[call-arg]
            form.of(scaled, rows, entries),
            form.of(scaled.T.tocsr(), variables, entries),
            form.of(coupling, variables, products) if products else None,
            *padded(rows, sum(exact.bound) * scale),
            extended(equality, rows),
            *padded(rows, reach, scale, exact.least),
            padded(rows, *exact.bound),
            padded(entries, *by_column(matrix, parts).parts),
            *padded(variables, least, most),
        )

    def field(self, x: Array) -> Array:
        """What the quadratic terms add to each variable's cost."""
        none = jnp.zeros_like(x)
        return none if self.coupling is None else self.coupling.combined(x, none)

    def excess(self, x: Array, plus: Parts | None = None) -> Parts:
        """The exact parts of each row's excess; or of `plus`, changed by `x`."""
        parts = zip(self.value_parts, plus or [-part for part in self.bound_parts], strict=True)
        return tuple(self.transposed._replace(value=a).combined(x, b) for a, b in parts)


class Core(NamedTuple):
    """The variables that may change, and the matrices restricted to them."""

    variables: Selection
    matrix: Any
    transposed: Any
    coupling: Any

    @classmethod
    def of(cls, program: Presolved, chosen: Array) -> Self:
        kept = program.matrix.selection(chosen)
        coupling = program.coupling and program.coupling.with_rows(kept).with_columns(kept)
        return cls(
            kept, program.matrix.with_columns(kept), program.transposed.with_rows(kept), coupling
        )

    @property
    def iteration_work(self) -> Array:
        """The work of a PDHG iteration, in non-zeros visited. The factors were measured."""
        non_zeros = sum(each.end.max() for each in (self.matrix, self.coupling) if each is not None)
        return (
            non_zeros // 2 + self.matrix.rows + self.variables.size + len(self.variables.place) // 8
        )
