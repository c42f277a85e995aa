"""Saving a search and continuing it exactly.

A step depends only on the state before it, its randomness included, so the states of the runs are
all there is to keep. Files are replaced whole: a kill or a full disk leaves the one before.
"""

import contextlib
import math
import os
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxpso._arrays import DamagedError, read_arrays, write_arrays
from jaxpso._engine.core import pytrees
from jaxpso._engine.loop.task import ENDED, Carry, Layout, Task
from jaxpso._engine.problem.search import Archive
from jaxpso._engine.run import first_format, identity
from jaxpso._errors import InputError, warn

FORMAT = 2  # arrays are named by their group of tiles and their path in a `Carry`
_KIND = "checkpoint"
SAVE_SECONDS = 5.0
_SAVING_SHARE = 0.05  # of the time, at most: a large file is saved less often
_MOST_BYTES = 2**32

FilePath = str | os.PathLike[str]


def file_at(path: Any) -> Path:
    if not isinstance(path, (str, os.PathLike)) or not str(path):
        raise InputError(f"a checkpoint is the path of a file, not {path!r}")
    file = Path(path).expanduser()
    if file.is_dir():
        raise InputError(f"{file} is a folder; name a file, such as {file / 'search.npz'}")
    return file


def named_arrays(tree: Any) -> dict[str, np.ndarray]:
    return {
        jax.tree_util.keystr(path): np.array(pytrees.without_key_type(leaf))
        for path, leaf in jax.tree.leaves_with_path(tree)
    }


def tree_like(like: Any, arrays: dict[str, Any]) -> Any:
    """The reverse of `named_arrays`. Raises KeyError if `like` has a leaf that `arrays` lacks."""

    def leaf(path: Any, model: Any) -> Any:
        array = arrays[jax.tree_util.keystr(path)]
        if pytrees.is_key(model):
            return jax.random.wrap_key_data(array, impl=jax.random.key_impl(model))
        return array.view(model.dtype) if array.dtype.kind == "V" else array  # as for bfloat16

    return jax.tree.map_with_path(leaf, like)


def _state_shapes(arrays: dict[str, np.ndarray]) -> dict[str, tuple[int, ...] | None]:
    """Each array's name, and if it is the algorithm's own, its shape in one run."""
    return {name: a.shape[1:] if name.startswith(".state") else None for name, a in arrays.items()}


def _contents(file: Path, names: Any = None) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    with contextlib.suppress(DamagedError):  # or of the usual kind
        return read_arrays(file, first_format.HYBRID_KIND, 1, names)
    return read_arrays(file, _KIND, FORMAT, names)


def _method(header: dict[str, Any]) -> str:
    return header.get("method", "classic" if header["kind"] == _KIND else "hybrid")


def _header(path: FilePath | None) -> dict[str, Any] | None:
    return None if path is None or not (file := file_at(path)).exists() else _contents(file, ())[0]


def holds_classic(path: FilePath | None) -> bool:
    """Whether the file holds a classic search. The oldest files hold no other kind."""
    return (header := _header(path)) is not None and _method(header) == "classic"


def begun_in_first_format(path: FilePath | None) -> bool:
    """Whether a release before 0.3.0 began the search there. Those padded no problem."""
    return (header := _header(path)) is not None and header.get("begun", header["format"]) == 1


class Checkpoint:
    """A file with the latest state of each tile that a search has begun.

    The limits on iterations and evaluations are no part of a search's identity, so a finished one
    can be taken further. `code` adds what identifies the objective.

    Attributes:
        resumed: there was such a file.
        upgraded: another version of jaxpso or JAX wrote it.
        before_saving: called first whenever the file is replaced.
    """

    def __init__(
        self, path: FilePath, task: Task, layout: Layout, key: Array, runs: range, code: Any
    ) -> None:
        self.file, self._task, self._layout = file_at(path), task, layout
        self._identity = code | identity.of_search(task, layout, key, runs)
        self._tiles: dict[int, dict[str, np.ndarray]] = {}
        self._lock, self._format, self._begun = threading.RLock(), FORMAT, FORMAT
        self._changed, self._due = False, time.monotonic() + SAVE_SECONDS
        self.resumed, self.upgraded = self.file.exists(), False
        self.before_saving: Callable[[], None] = lambda: None
        size = 6 * len(runs) * layout.particles * math.prod(layout.shape)
        if size > _MOST_BYTES and task.iterations + 1 < ENDED:
            raise InputError(
                f"a checkpoint of {len(runs):,} runs would take {size / 2**30:,.1f} GiB; "
                "a study (jaxpso run) continues many runs from their results alone"
            )
        if self.resumed:
            self._read(code)
        else:  # a path that cannot be written should fail now
            self.file.parent.mkdir(parents=True, exist_ok=True)
            self._write()

    def __contains__(self, tile: int) -> bool:
        return tile in self._tiles

    @property
    def lanes(self) -> int | None:
        """The runs in a saved tile, which another release may have chosen otherwise."""
        tiles = (arrays for tile, arrays in self._tiles.items() if tile >= 0)
        return next((len(next(iter(arrays.values()))) for arrays in tiles), None)

    def _refuse(self, difference: str) -> InputError:
        return InputError(
            f"{self.file} was saved by a search with {difference}; "
            "repeat that call to go on, or name another file"
        )

    def _read(self, code: dict[str, str]) -> None:
        header, arrays = _contents(self.file)
        saved, self._format = header["identity"], header["format"]
        self._begun = header.get("begun", self._format)
        # Another release traces to other code, so that cannot be compared then.
        self.upgraded = saved.get(identity.VERSIONS) != self._identity[identity.VERSIONS]
        unstable, unseen = (*code, identity.DERIVED), "the objective's code is"
        if identity.settings_may_round_otherwise(self._task, saved.get(identity.VERSIONS, "")):
            unstable, unseen = (*unstable, identity.SETTINGS), "its code and swarm settings are"
        for difference in (*(name for name in self._identity if name not in unstable), *unstable):
            was, now = saved.get(difference), self._identity[difference]
            if was != now and not (self.upgraded and difference in (identity.VERSIONS, *unstable)):
                raise self._refuse(difference + f" ({was}; now {now})" * (len(now) != 64))
        if self.upgraded:
            warn(
                f"{self.file} was saved by {saved.get(identity.VERSIONS)}. The search goes on from "
                f"it, but may take another course, and {unseen} not compared"
            )
        for group, (tiles, *_) in enumerate(header["groups"]):
            prefix = str(group)
            own = {n[len(prefix) :]: a for n, a in arrays.items() if n.startswith(f"{prefix}.")}
            for row, tile in enumerate(tiles):
                self._tiles[tile] = {name: rows[row, ...] for name, rows in own.items()}

    def load(self, like: Carry, evaluated: int | None = None) -> None:
        """Bring the saved tiles into today's format, and refuse them if they are past a limit.

        `evaluated` is given for the loop on the host: the positions that it has evaluated so far.
        """
        task, tiles = self._task, self._tiles
        wanted = _state_shapes(named_arrays(like)) if tiles else None
        for index, (tile, arrays) in enumerate(tiles.items()):
            if self._format == 1:
                share = None if evaluated is None else len(range(index, evaluated, len(tiles)))
                carry = first_format.upgraded(arrays, like, task, self._layout, share)
                arrays = tiles[tile] = named_arrays(carry)
            if _state_shapes(arrays) != wanted:
                raise self._refuse("another method, or one that keeps another state")
            spent = arrays[".record.evaluations"].max()
            moves = arrays[".record.iteration"].max() - 1
            for words, done, limit in (
                ("has already made {:,} evaluations", spent, task.evaluations),
                ("is already at iteration {:,}", moves, task.iterations),
            ):
                if limit is not None and limit < done:
                    past = f"{words.format(done)}, past the {limit:,} asked for"
                    raise InputError(f"{self.file} {past}")

    def forget(self) -> None:
        """Have every run begin again."""
        self._tiles.clear()

    def evaluations(self) -> dict[int, int]:
        return {tile: int(each[".record.evaluations"].sum()) for tile, each in self._tiles.items()}

    def bests(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The best position and its score, of the first run of each tile that has found one."""
        bests = (
            (t[".record.best_position"][0], t[".record.best_score"][0])
            for t in self._tiles.values()
        )
        return [(position, found) for position, found in bests if np.isfinite(found).all()]

    def _write(self) -> None:
        # Run 0 may have a narrower tile to itself, and a tile of another release a shorter archive.
        by_shapes: dict[tuple[Any, ...], list[int]] = {}
        for tile, each in sorted(self._tiles.items()):
            by_shapes.setdefault(tuple(array.shape for array in each.values()), []).append(tile)
        arrays = {
            f"{group}{name}": np.stack([self._tiles[tile][name] for tile in tiles])
            for group, tiles in enumerate(by_shapes.values())
            for name in self._tiles[tiles[0]]
        }
        header = {"identity": self._identity, "groups": [[tiles] for tiles in by_shapes.values()]}
        origin = {"method": self._task.algorithm._result_name(), "begun": self._begun}
        write_arrays(self.file, _KIND, FORMAT, header | origin, arrays)

    def carry(self, tile: int, like: Carry) -> Carry:
        """Where a tile that has begun stands, in NumPy arrays."""
        carry = tree_like(like, self._tiles[tile])
        if like.archive is not None:  # another release may have kept fewer positions
            more = (0, 0), (0, like.archive.score.shape[1] - carry.archive.score.shape[1])
            wider: Any = (
                np.pad(rows, (*more, *[(0, 0)] * (rows.ndim - 2)), constant_values=blank)
                for rows, blank in zip(carry.archive, (0, np.inf, 0), strict=True)
            )
            carry = carry._replace(archive=Archive(*wider))
        return carry

    def keep(self, tile: int, carry: Carry) -> None:
        """Note a tile's progress, and save all of them if that is due."""
        arrays = named_arrays(carry)
        with self._lock:
            self._tiles[tile], self._changed = arrays, True
            if time.monotonic() >= self._due:
                self.save()

    def save(self) -> None:
        with self._lock:
            began = time.monotonic()
            self.before_saving()
            if self._changed:
                self._write()
            now = time.monotonic()
            self._changed, self._due = False, now + max(SAVE_SECONDS, (now - began) / _SAVING_SHARE)
