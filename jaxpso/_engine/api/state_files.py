"""Saves and loads the state of a loop that the user drives with `step` or `tell`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso import __version__
from jaxpso._arrays import DamagedError, read_arrays, write_arrays
from jaxpso._engine.api.steps import Run
from jaxpso._engine.core import validate
from jaxpso._engine.core.state import State
from jaxpso._engine.run.checkpoint import FilePath, file_at, named_arrays, tree_like
from jaxpso._errors import InputError

_SWARM, _OTHER, _FORMAT = "swarm state", "algorithm state", 1


def save_state(path: FilePath, state: State | Run) -> None:
    """Write a state to one .npz file. It replaces any file of that name.

    Args:
        path: the file.
        state: a state from `init`, `tell` or `step`, or a batch of such states.

    Examples:
        >>> import tempfile, jaxpso
        >>> state = jaxpso.init(jaxpso.BPSO(particles=5), (8,), key=0)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     save_state(f"{folder}/swarm.npz", state)
    """
    if not isinstance(state, (State, Run)):
        raise InputError(
            f"save_state needs a jaxpso.State or another from init, not {type(state).__name__}"
        )
    if any(map(validate.is_traced, jax.tree.leaves(state))):
        raise InputError("save_state writes a file, so it cannot be used under jit, vmap or scan")
    file = file_at(path)
    file.parent.mkdir(parents=True, exist_ok=True)
    kind, arrays = (
        (_OTHER, named_arrays(state)) if isinstance(state, Run) else (_SWARM, state._asdict())
    )
    write_arrays(file, kind, _FORMAT, {"jaxpso": __version__}, arrays)


def load_state(path: FilePath, like: State | Run | None = None) -> Any:
    """Read what `save_state` wrote. The search then continues exactly where it stopped.

    Args:
        path: the file.
        like: an example state, as from `init`. A file of another shape is refused, but the
            objective is not compared. Any algorithm other than a plain `BPSO` needs this.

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
    file = file_at(path)
    saved: Any
    if isinstance(like, Run):
        arrays, wanted = read_arrays(file, _OTHER, _FORMAT)[1], named_arrays(like)
        if {n: a.shape for n, a in arrays.items()} != {n: a.shape for n, a in wanted.items()}:
            raise InputError(f"{file} holds the state of another algorithm, or of another shape")
        saved = tree_like(like, arrays)
    else:
        arrays = read_arrays(file, _SWARM, _FORMAT)[1]
        if set(arrays) != set(State._fields):
            raise DamagedError(f"{file} is not a whole swarm state")
        saved = State(**arrays)  # type: ignore[arg-type]
        if like is not None and any(a.shape != b.shape for a, b in zip(saved, like, strict=True)):
            shapes = f"{saved.position.shape}, not {like.position.shape}"
            raise InputError(f"{file} holds positions of shape {shapes}")
    if (dtype := getattr(saved, "record", saved).best_score.dtype) != jnp.result_type(float):
        mode = "on" if dtype == np.float64 else "off"
        raise InputError(f"{file} was saved with jax_enable_x64 {mode}; load it the same way")
    return jax.tree.map(jnp.asarray, saved)
