"""Laying out a grid's buses on a page, and drawing its lines and labels.

Each connected part starts from pivot MDS (Brandes and Pich, 2006). Sparse stress majorisation
(Ortmann, Klimenta and Brandes, 2016) then refines it. Each bus is fitted only to its hop distances
from its near neighbours and from a few pivot buses, so the work grows with buses plus lines.
"""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from scipy import sparse
from scipy.sparse import csgraph

from jaxpso.cli._plot import shortened
from jaxpso.problems.grid import Grid

_MOST_LABELS = 130
_PIVOT_TERMS = 400_000  # buses x pivots
_SWEEP_TERMS = 30_000_000  # buses x pivots x sweeps
_SIBLINGS = 6


def _pivots(adjacency: sparse.csr_array, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Choose `count` buses far from each other. Return them and the (N, count) hop distances."""
    size = adjacency.shape[0]
    if count == size:
        return np.arange(size), csgraph.dijkstra(adjacency)
    chosen, hops, nearest = [], [], np.full(size, np.inf)
    for _ in range(count):
        chosen.append(int(nearest.argmax()))
        hops.append(csgraph.dijkstra(adjacency, indices=chosen[-1]))
        nearest = np.minimum(nearest, hops[-1])
    return np.array(chosen), np.stack(hops, axis=1)


def _near_pairs(adjacency: sparse.csr_array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """List all pairs one hop apart and some two hops apart, in both directions, with distances."""
    hub, spoke = adjacency.tocoo().coords
    first, second = [hub], [spoke]
    for shift in range(1, _SIBLINGS + 1):
        shared = np.flatnonzero(hub[shift:] == hub[: max(len(hub) - shift, 0)])
        first += [spoke[shared], spoke[shared + shift]]
        second += [spoke[shared + shift], spoke[shared]]
    start, end = np.concatenate(first), np.concatenate(second)
    return start, end, np.where(np.arange(len(start)) < len(hub), 1.0, 2.0)


def _connected_layout(adjacency: sparse.csr_array) -> np.ndarray:
    """Place the buses of one connected part, as complex numbers, with lines about 1 long."""
    size = adjacency.shape[0]
    pivots, hops = _pivots(adjacency, min(size, max(16, _PIVOT_TERMS // size)))
    centred = hops**2 - (hops**2).mean(axis=0)
    centred -= centred.mean(axis=1, keepdims=True)
    axes = centred @ np.linalg.eigh(centred.T @ centred)[1][:, -2:]
    place = axes[:, 1] + 1j * axes[:, 0]
    place *= hops.sum() / max(np.abs(place[:, None] - place[pivots]).sum(), 1e-9)
    place += np.random.default_rng(0).normal(0, 0.1, (size, 2)) @ [1, 1j]

    # A pivot's weight grows with the buses nearest to it. The root lets near neighbours count too.
    region = np.sqrt(np.bincount(hops.argmin(axis=1), minlength=len(pivots)))
    weight = np.where(hops > 0, region / np.maximum(hops, 1) ** 2, 0).astype(np.float32)
    reach = (weight * hops).astype(np.float32)
    start, end, length = _near_pairs(adjacency)
    near = sparse.csr_array((length**-2, (start, np.arange(len(start)))), (size, len(start)))
    total = weight.sum(axis=1) + near.sum(axis=1)
    for _ in range(int(np.clip(_SWEEP_TERMS // hops.size, 20, min(300, 10 * size)))):
        single = place.astype(np.complex64)
        push = reach / (np.abs(single[:, None] - single[pivots]) + np.float32(1e-6))
        pull = weight - push
        far = place * push.sum(axis=1) + pull @ single[pivots].real
        far += 1j * (pull @ single[pivots].imag)
        apart = place[start] - place[end]
        wanted = (far + near @ (place[end] + length * apart / (np.abs(apart) + 1e-6))) / total
        place += 0.9 * (wanted - place)
    place -= place.mean()
    return place * np.exp(-0.5j * np.angle((place**2).sum()))  # the long axis lies flat


def layout(grid: Grid) -> np.ndarray:
    """(N, 2) places for the buses, with lines about 1 long; separate parts lie side by side."""
    size, pairs = grid.n_buses, grid.edges.pairs.astype(np.int32)
    half = sparse.csr_array((np.ones(len(pairs)), (pairs[:, 0], pairs[:, 1])), (size, size))
    adjacency = (half + half.T).tocsr()
    part_of = csgraph.connected_components(adjacency)[1]
    parts = np.split(np.argsort(part_of, kind="stable"), np.cumsum(np.bincount(part_of))[:-1])
    place = np.zeros(size, complex)
    left = top = row_height = row_width = 0.0
    for part in sorted(parts, key=len, reverse=True):
        own = np.arange(len(part)) + 0j
        if len(part) > 2:
            own = _connected_layout(adjacency[part][:, part])
        own -= own.real.min() + 1j * own.imag.max()
        row_width = row_width or max(own.real.max(), 1.5 * size**0.5)
        if left > row_width:
            left, top, row_height = 0.0, top - row_height, 0.0
        place[part] = own + left + 1j * top
        left, row_height = left + own.real.max() + 1, max(row_height, 1 - own.imag.min())
    return np.stack([place.real, place.imag], axis=1)


def marker_area(grid: Grid) -> float:
    """The size of a bus for `scatter`, in points squared: room for a label if there are few."""
    if grid.n_buses <= _MOST_LABELS:
        return float(np.clip(14_000 / grid.n_buses, 120, 330))
    return float(np.clip(9_000 / grid.n_buses, 1.0, 40))


def draw_lines(axes: Axes, segments: np.ndarray, colour: Any, width: float, **style: Any) -> None:
    """Draw (lines, 2, 2) segments in one colour, or in a colour each."""
    axes.add_collection(LineCollection(list(segments), colors=colour, lw=width, **style))


def set_up_map(axes: Axes, places: np.ndarray) -> None:
    axes.update_datalim(places)
    axes.margins(0.04)
    axes.set_aspect("equal", adjustable="datalim")
    axes.set_axis_off()


def label_buses(axes: Axes, grid: Grid, places: np.ndarray, on_dark: np.ndarray) -> None:
    """Name the buses if there are few: inside the markers (white where `on_dark`), or above."""
    if grid.n_buses > _MOST_LABELS:
        return
    names = [shortened(bus, 18) for bus in grid.buses]
    inside, radius = max(map(len, names)) <= 3, marker_area(grid) ** 0.5 / 2
    for name, (x, y), dark in zip(names, places, on_dark, strict=True):
        axes.annotate(
            name,
            (x, y),
            xytext=(0, -0.4 if inside else radius + 5),
            textcoords="offset points",
            ha="center",
            va="center",
            fontsize=min(8.0, radius * 0.95),
            color="white" if inside and dark else "#1d232b",
            zorder=5,
        )
