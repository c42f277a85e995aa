"""Connected parts and DC power flow of a grid. NumPy and SciPy only."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph, linalg

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]
Indices = NDArray[np.int64]

# A bus coupler is often given no reactance at all; this much keeps the matrix finite.
_LEAST_REACTANCE_PU = 1e-7


def connected_parts(buses: int, lines: Indices) -> Indices:
    """Number each bus's connected part from 0, in the order of each part's first bus."""
    graph = sparse.coo_array((np.ones(len(lines)), (lines[:, 0], lines[:, 1])), (buses, buses))
    return csgraph.connected_components(graph, directed=False)[1].astype(np.int64)


def usable_reactance(reactance_pu: Floats) -> Floats:
    return np.where(np.abs(reactance_pu) < _LEAST_REACTANCE_PU, _LEAST_REACTANCE_PU, reactance_pu)


class DcFlow:
    """The lossless flow f = (angle[from] - angle[to] - shift) / x on each circuit, factorised once.

    The first bus of each connected part is its slack. `shift` is in radians times the base MVA, and
    `idle_mw` is the flow that the shifts alone cause.

    >>> triangle = DcFlow(3, np.array([[0, 1], [1, 2], [0, 2]]), np.ones(3))
    >>> triangle.flows_mw(np.array([3.0, 0.0, -3.0])).round(6).tolist()
    [1.0, 1.0, 2.0]
    """

    def __init__(
        self, buses: int, lines: Indices, reactance_pu: Floats, shift: Floats | float = 0.0
    ) -> None:
        self._free = np.ones(buses, bool)
        self._free[np.unique(connected_parts(buses, lines), return_index=True)[1]] = False
        rows = np.repeat(np.arange(len(lines)), 2)
        signs = np.tile([1.0, -1.0], len(lines))
        incidence = sparse.csr_array((signs, (rows, lines.ravel())), (len(lines), buses))
        incidence = incidence[:, self._free]
        susceptance = 1 / usable_reactance(reactance_pu)
        self._branch = sparse.csr_array(incidence.multiply(susceptance[:, None]))
        try:
            self._factors = linalg.splu(sparse.csc_array(incidence.T @ self._branch))
        except RuntimeError:  # series capacitors cancel a loop's reactance exactly: detune them
            susceptance = np.where(susceptance < 0, susceptance * (1 + 1e-6), susceptance)
            self._branch = sparse.csr_array(incidence.multiply(susceptance[:, None]))
            self._factors = linalg.splu(sparse.csc_array(incidence.T @ self._branch))
        driven = susceptance * shift
        self.idle_mw = self._branch @ self._factors.solve(incidence.T @ driven) - driven

    def flows_mw(self, injection_mw: Floats) -> Floats:
        """(L,) flows, positive from a circuit's first bus, for (N,) generation less load.

        An injection of shape (N, hours) gives (L, hours).
        """
        flows = self._branch @ self._factors.solve(injection_mw[self._free])
        return (flows.T + self.idle_mw).T

    def shift_factors(self, circuits: Indices) -> Floats:
        """(len(circuits), N) MW on each of these circuits for one MW injected at each bus."""
        factors = np.zeros((len(circuits), len(self._free)))
        if len(circuits):
            factors[:, self._free] = self._factors.solve(self._branch[circuits].toarray().T).T
        return factors
