"""What a network file says beyond the totals by bus: single generators, and AC data."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

# Columns of MATPOWER's matrices, by its names.
BUS_I, BUS_TYPE, PD, QD, GS, BS, BUS_AREA, VM, VA, BASE_KV, ZONE, VMAX, VMIN = range(13)
GEN_BUS, PG, QG, QMAX, QMIN, VG, MBASE, GEN_STATUS, PMAX, PMIN = range(10)
F_BUS, T_BUS, BR_R, BR_X, BR_B, RATE_A, RATE_B, RATE_C, TAP, SHIFT, BR_STATUS = range(11)
ANGMIN, ANGMAX, PF, QF, PT, QT = range(11, 17)
PQ, PV, REF = 1, 2, 3


class Generators(NamedTuple):
    """The G generators in service, of which a bus may have several.

    Attributes:
        bus: the name of each one's bus.
        generation_mw: (G,) scheduled output.
        min_mw: (G,) least output while running.
        capacity_mw: (G,) greatest output; NaN if it is not known.
    """

    bus: tuple[int | str, ...]
    generation_mw: NDArray[np.float64]
    min_mw: NDArray[np.float64]
    capacity_mw: NDArray[np.float64]


class AcData(NamedTuple):
    """The equipment in service, as the matrices of a MATPOWER case.

    Attributes:
        base_mva: the base of the per-unit figures.
        buses: the name of each row of `bus`. The matrices refer to a bus by that row, from 0.
        bus: (N, 13).
        gen: (G, 10) a row for each of the grid's `generators`.
        branch: (L, 13).
    """

    base_mva: float
    buses: tuple[int | str, ...]
    bus: NDArray[np.float64]
    gen: NDArray[np.float64]
    branch: NDArray[np.float64]
