"""`label_islands`, which counts and labels connected parts from the dense graph Laplacian."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpso import InputError
from jaxpso.problems.grid import Grid

_MOST_BUSES = 4096


def laplacian(pairs: Array, buses: int, closed: Array) -> Array:
    """Build the (N, N) Laplacian of the closed lines: degrees less adjacency."""
    links = jnp.zeros((buses, buses), jnp.float32)
    links = links.at[pairs[:, 0], pairs[:, 1]].add(closed.astype(jnp.float32))
    links += links.T
    return jnp.diag(links.sum(axis=1)) - links


def _eliminated(matrix: Array) -> tuple[Array, Array]:
    """Find a Laplacian's nullity and each bus's part, by Kron reduction from the last bus down.

    Each pivot is taken as the sum of its row's other entries (Grassmann, Taksar and Heyman).
    Nothing is then subtracted, so a pivot is exactly zero or at least 1 / N, whereas float32
    eigenvalues would lose a long chain's smallest, about 10 / N**2, in rounding.
    """
    bus = jnp.arange(len(matrix), dtype=jnp.int32)

    def eliminate(links: Array, last: Array) -> tuple[Array, Array]:
        row = jnp.where(bus < last, links[last], 0)
        pivot = row.sum()
        links += jnp.outer(row, row / jnp.where(pivot > 0, pivot, 1))
        return links, jnp.where(pivot > 0, lax.argmax(row, 0, jnp.int32), last)

    parent = lax.scan(eliminate, -matrix, bus, reverse=True)[1]
    root = lax.fori_loop(0, len(matrix).bit_length(), lambda _, above: above[above], parent)
    is_root = parent == bus
    return is_root.sum(dtype=jnp.int32), (jnp.cumsum(is_root, dtype=jnp.int32) - 1)[root]


@jax.jit(static_argnums=1)
def _batched(pairs: Array, buses: int, closed: Array) -> tuple[Array, Array]:
    return jax.vmap(lambda bits: _eliminated(laplacian(pairs, buses, bits)))(closed)


def label_islands(grid: Grid, closed: ArrayLike) -> tuple[Array, Array]:
    """Count and label a grid's connected parts from its Laplacian.

    The work is cubic in the buses; the search uses a sparse equivalent.

    Args:
        grid: the network.
        closed: (..., E) a bit for each of `grid.edges.pairs`.

    Returns:
        (...) the number of parts, which is the Laplacian's nullity, and (..., N) each bus's part.

    Examples:
        >>> chain = Grid(buses=(1, 2, 3, 4), lines=[(0, 1), (1, 2), (2, 3)])
        >>> count, label = label_islands(chain, [[1, 0, 1], [1, 1, 1]])
        >>> count.tolist(), label.tolist()
        ([2, 1], [[0, 0, 1, 1], [0, 0, 0, 0]])
    """
    bits, pairs = jnp.asarray(closed), grid.edges.pairs
    if bits.shape[-1:] != (len(pairs),):
        raise InputError(f"closed must end in an axis of {len(pairs)} lines, not {bits.shape}")
    if grid.n_buses > _MOST_BUSES:
        raise InputError(f"a dense Laplacian is limited to {_MOST_BUSES:,} buses")
    count, label = _batched(pairs, grid.n_buses, bits.reshape(-1, len(pairs)).astype(bool))
    return count.reshape(bits.shape[:-1]), label.reshape(*bits.shape[:-1], grid.n_buses)
