"""Saving a search and continuing it exactly.

A step depends only on the state before it, its randomness included, so the states of the runs are
all there is to keep. Files are replaced whole: a kill or a full disk leaves the one before.
"""

import contextlib
import math
import os
import threading
import time
import warnings
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso import __version__
from jaxpso._arrays import DamagedError, read_arrays, write_arrays
from jaxpso._engine.algorithms.hybrid.state import Hybrid
from jaxpso._engine.core.state import State
from jaxpso._engine.loop.loop import Carry, Layout, Task
from jaxpso._engine.problem.search import Archive
from jaxpso._engine.run.identity import digest, program_digest
from jaxpso._errors import InputError

FORMAT = 1
_CLASSIC, _HYBRID = "checkpoint", "hybrid checkpoint"  # kinds of file, whose carries differ
SAVE_SECONDS = 5.0
_SAVING_SHARE = 0.05  # of the time, at most: a large file is saved less often
_MOST_BYTES = 2**32
_VERSIONS, _CODE = "another version of jaxpso or JAX", "another objective or method"
_DERIVED = "other data for its fitness"  # all of the arrays, which only one version can compare

FilePath = str | os.PathLike[str]


def _file(path: Any) -> Path:
    if not isinstance(path, (str, os.PathLike)) or not str(path):
        raise InputError(f"a checkpoint is the path of a file, not {path!r}")
    file = Path(path).expanduser()
    if file.is_dir():
        raise InputError(f"{file} is a folder; name a file, such as {file / 'search.npz'}")
    return file


def save_state(path: FilePath, state: State) -> None:
    """Write a `State` to one .npz file. It replaces any file of that name.

    Args:
        path: of the file.
        state: one swarm's, or a batch of them.

    Examples:
        >>> import tempfile, jaxpso
        >>> state = jaxpso.init(jaxpso.BPSO(particles=5), (8,), key=0)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     save_state(f"{folder}/swarm.npz", state)
    """
    if not isinstance(state, State):
        raise InputError(f"save_state needs a jaxpso.State, not {type(state).__name__}")
    if any(isinstance(array, jax.core.Tracer) for array in state):
        raise InputError("save_state writes a file, so it cannot be used under jit, vmap or scan")
    file = _file(path)
    file.parent.mkdir(parents=True, exist_ok=True)
    write_arrays(file, "swarm state", FORMAT, {"jaxpso": __version__}, state._asdict())


def load_state(path: FilePath, like: State | None = None) -> State:
    """Read what `save_state` wrote. The same steps then go on as if there had been no break.

    Args:
        path: of the file.
        like: a state such as that of `init`; one of another shape is then refused. A state does
            not know its objective.

    Returns:
        The saved state.

    Examples:
        >>> import tempfile, jaxpso
        >>> state = jaxpso.init(jaxpso.BPSO(particles=5), (8,), key=0)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     save_state(f"{folder}/swarm.npz", state)
        ...     load_state(f"{folder}/swarm.npz", like=state).position.shape
        (5, 8)
    """
    file = _file(path)
    _, arrays = read_arrays(file, "swarm state", FORMAT)
    if set(arrays) != set(State._fields):
        raise DamagedError(f"{file} is not a whole swarm state")
    saved = State(**arrays)  # type: ignore[arg-type]
    if saved.best_score.dtype != jnp.result_type(float):
        mode = "on" if saved.best_score.dtype == np.float64 else "off"
        raise InputError(f"{file} was saved with jax_enable_x64 {mode}; load it the same way")
    if like is not None and any(a.shape != b.shape for a, b in zip(saved, like, strict=True)):
        raise InputError(
            f"{file} holds positions of shape {saved.position.shape}, not {like.position.shape}"
        )
    return jax.tree.map(jnp.asarray, saved)


def _contents(file: Path, names: Any = None) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    with contextlib.suppress(DamagedError):  # or of the other kind
        return read_arrays(file, _HYBRID, FORMAT, names)
    return read_arrays(file, _CLASSIC, FORMAT, names)


def holds_classic(path: FilePath | None) -> bool:
    """Whether a classic search was saved there, as every search was before there was a choice."""
    if path is None or not (file := _file(path)).exists():
        return False
    return bool(_contents(file, ())[0]["kind"] == _CLASSIC)


def _identity(task: Task, layout: Layout, key: Array, runs: range, code: str) -> dict[str, str]:
    """Each thing that shapes a trajectory, by the words that a refusal uses for it."""
    return {
        _VERSIONS: f"jaxpso {__version__}, jax {jax.__version__}",
        "another device or precision": f"{layout.devices.platform}, {jnp.result_type(float)}",
        "another shape": str(layout.shape),
        "another number of runs": str(len(runs)),
        "another key": digest(key),
        "other swarm settings": digest([vars(task.swarm), jax.tree.leaves(task.swarm)]),
        "another target or patience": digest([task.target, task.patience]),
        "another start": digest(task.start),
        "another history, or one over other iterations": digest(task.marks),
        "other data": digest(task.problem.defining_data()),
        _DERIVED: digest(jax.tree.leaves(task.problem)),
        _CODE: code or program_digest(task, layout, key),
    }


class Checkpoint:
    """The tiles of one search that have begun, each as its latest carry, kept in a file.

    The iteration limit is no part of a search's identity, so a finished one can be taken further.
    `code` identifies an objective that the task does not hold.
    """

    def __init__(
        self, path: FilePath, task: Task, layout: Layout, key: Array, runs: range, code: str = ""
    ) -> None:
        self._file, self._steps = _file(path), int(task.iterations) + 1
        self._identity = _identity(task, layout, key, runs, code)
        self._kind = _HYBRID if isinstance(task.swarm, Hybrid) else _CLASSIC
        self._tiles: dict[int, list[np.ndarray]] = {}  # a carry's leaves; `running` is the last
        self._lock = threading.RLock()
        self._changed, self._due = False, time.monotonic() + SAVE_SECONDS
        size = 6 * len(runs) * task.swarm.particles * math.prod(layout.shape)
        if size > _MOST_BYTES and self._steps < np.iinfo(np.int32).max:
            raise InputError(
                f"a checkpoint of {len(runs):,} runs would take {size / 2**30:,.1f} GiB; "
                "a study (jaxpso run) continues many runs from their results alone"
            )
        if self._file.exists():
            self._read()
        else:  # a path that cannot be written should fail now
            self._file.parent.mkdir(parents=True, exist_ok=True)
            self._write()

    def __contains__(self, tile: int) -> bool:
        return tile in self._tiles

    @property
    def lanes(self) -> int | None:
        """The runs in a saved tile, which another release may have chosen otherwise."""
        return next((len(leaves[0]) for tile, leaves in self._tiles.items() if tile >= 0), None)

    def _read(self) -> None:
        header, arrays = _contents(self._file)
        # Another release traces to other code, so the objective cannot be compared then.
        upgraded = header["identity"].get(_VERSIONS) != self._identity[_VERSIONS]
        for difference, value in self._identity.items():
            if upgraded and difference in (_VERSIONS, _CODE, _DERIVED):
                continue
            absent = value if difference == _DERIVED else None
            if (was := header["identity"].get(difference, absent)) != value:
                shown = "" if len(value) == 64 else f" ({was}; now {value})"
                raise InputError(
                    f"{self._file} was saved by a search with {difference}{shown}; "
                    "repeat that call to go on, or name another file"
                )
        if upgraded:
            warnings.warn(
                f"{self._file} was saved by {header['identity'].get(_VERSIONS)}. The search goes "
                "on from it, but may take another course, and the objective is not compared",
                stacklevel=2,
            )
        for group, (tiles, count) in enumerate(header["groups"]):
            leaves = [arrays[f"{group}.{leaf}"] for leaf in range(count)]
            taken = leaves[State._fields.index("iteration")][:, 0]
            if taken.max() > self._steps:
                raise InputError(
                    f"{self._file} is already at iteration {taken.max() - 1:,}, past the "
                    f"{self._steps - 1:,} asked for"
                )
            leaves[-1] = (leaves[-1] | (taken == header["steps"])) & (taken < self._steps)
            for row, tile in enumerate(tiles):
                self._tiles[tile] = [leaf[row, ...] for leaf in leaves]

    def _write(self) -> None:
        # Run 0 may have a narrower tile to itself, and a tile of another release a shorter archive.
        by_shapes: dict[tuple[Any, ...], list[int]] = {}
        for tile, leaves in sorted(self._tiles.items()):
            by_shapes.setdefault(tuple(leaf.shape for leaf in leaves), []).append(tile)
        groups, arrays = [], {}
        for group, tiles in enumerate(by_shapes.values()):
            columns = list(zip(*(self._tiles[tile] for tile in tiles), strict=True))
            arrays.update({f"{group}.{leaf}": np.stack(rows) for leaf, rows in enumerate(columns)})
            groups.append((tiles, len(columns)))
        header = {"identity": self._identity, "steps": self._steps, "groups": groups}
        write_arrays(self._file, self._kind, FORMAT, header, arrays)

    def carry(self, tile: int, like: Carry) -> Carry:
        """Where a tile that has begun stands, on the device of `like`."""
        carry = jax.tree.unflatten(jax.tree.structure(like), self._tiles[tile])
        if like.archive is not None:  # another release may have kept fewer positions
            more = (0, 0), (0, like.archive.score.shape[1] - carry.archive.score.shape[1])
            wider: Any = (
                np.pad(rows, (*more, *[(0, 0)] * (rows.ndim - 2)), constant_values=blank)
                for rows, blank in zip(carry.archive, (0, np.inf, 0), strict=True)
            )
            carry = carry._replace(archive=Archive(*wider))
        with jax.enable_x64(like.state.best_score.dtype == np.float64):  # a thread's own setting
            return jax.device_put(carry, like.running.sharding)

    def keep(self, tile: int, carry: Carry) -> None:
        """Note a tile's progress, and save all of them if that is due."""
        leaves = [np.array(leaf) for leaf in jax.tree.leaves(carry)]
        with self._lock:
            self._tiles[tile], self._changed = leaves, True
            if time.monotonic() >= self._due:
                self.save()

    def save(self) -> None:
        with self._lock:
            began = time.monotonic()
            if self._changed:
                self._write()
            now = time.monotonic()
            self._changed, self._due = False, now + max(SAVE_SECONDS, (now - began) / _SAVING_SHARE)
