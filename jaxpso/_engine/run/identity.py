"""Checking that a checkpoint belongs to the search that is about to resume from it.

Settings, data and traced code are compared by hashes that are the same in every process. Where the
code cannot be hashed, a few saved positions are evaluated again and their scores compared.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso import __version__
from jaxpso._engine.algorithms.schedules import Table
from jaxpso._engine.core import pytrees, score
from jaxpso._engine.core.digest import digest
from jaxpso._engine.loop import loop
from jaxpso._engine.loop.task import Carry, Layout, Task
from jaxpso._engine.problem import hooks
from jaxpso._engine.problem.tracing import Traced
from jaxpso._engine.xla import deadlocks, devices, retracing
from jaxpso._errors import InputError, warn

VERSIONS, CODE = "another version of jaxpso or JAX", "another objective or method"
DERIVED = "other data for its fitness"  # all of the arrays, which only one version can compare
SETTINGS = "other swarm settings"
_MOVES_COMPARED = 64  # of a schedule that has no table
_BESTS_COMPARED = 4
_REPEATS = 2  # of an evaluation that differs from the saved one, to tell noise from a change


def program_digest(task: Task, layout: Layout) -> str:
    """SHA-256 of the search as JAX traces it: its code, and what is compiled into that."""
    tabled = task.for_moves(range(_MOVES_COMPARED))
    types = pytrees.array_types(tabled)

    def search(task: Task) -> Carry:
        carry = loop.begin(task, layout, jax.random.key(0), jnp.int32(0))
        return loop.proceed(task, carry, task.iterations)

    def make() -> str:
        return digest(jax.jit(pytrees.on_leaves(search, tabled)).lower(list(types)).as_text())

    with devices.compiling_for(layout.devices):
        code = retracing.programs().once(("digest", pytrees.signature(tabled), types, layout), make)
    return digest([code, jax.tree.leaves(tabled.algorithm)]) if task.needs_windows() else code


def of_search(task: Task, layout: Layout, key: Array, runs: range) -> dict[str, str]:
    """A hash of each thing that affects the runs, keyed by the words that name it in a refusal."""
    settings = {name: value for name, value in vars(task.algorithm).items() if name[0] != "_"}
    return {
        VERSIONS: f"jaxpso {__version__}, jax {jax.__version__}",
        "another device or precision": f"{layout.devices.platform}, {jnp.result_type(float)}",
        "another shape": str(layout.shape),
        "another number of runs": str(len(runs)),
        "another key": digest(key),
        SETTINGS: digest([settings, jax.tree.leaves(task.algorithm)]),
        "another target or patience": digest([task.target, task.patience]),
        "another start": digest(task.start),
        "another history, or one over other iterations": digest(task.marks),
        "other data": digest(task.problem.defining_data()),
        DERIVED: digest(jax.tree.leaves(task.problem)),
    }


def settings_may_round_otherwise(task: Task, versions: str) -> bool:
    """Whether the settings hold a tabulated schedule, and `versions` names another JAX."""
    tabled = any(isinstance(value, Table) for value in vars(task.algorithm).values())
    return tabled and not versions.endswith(f"jax {jax.__version__}")


def _words(scores: np.ndarray) -> str:
    violation, cost, tiebreak = scores
    others = (("violation", violation), ("tiebreak", tiebreak))
    return f"cost {cost:.12g}" + "".join(f", {name} {v:.12g}" for name, v in others if v)


def confirm(file: Any, saved: np.ndarray, evaluate: Any, tolerance: float) -> bool:
    """Refuse saved work if `evaluate()` no longer gives the `saved` score of one position.

    Code cannot be compared in general, so this compares behaviour. An objective that disagrees with
    itself is noisy and cannot be compared either: that gives a warning, and False.
    """

    def agree(a: np.ndarray, b: np.ndarray) -> bool:
        return np.allclose(a, b, rtol=tolerance, atol=0, equal_nan=True)

    if agree(saved, found := evaluate()):
        return True
    if all(agree(found, evaluate()) for _ in range(_REPEATS)):
        raise InputError(
            f"{file} was saved by a search with another objective: a position that had "
            f"{_words(saved)} now has {_words(found)}; restore the objective, or name another file"
        )
    warn(f"the objective is noisy, so the search goes on from {file} without comparing the two")
    return False


def confirm_bests(problem: Traced, file: Any, bests: list[tuple[np.ndarray, np.ndarray]]) -> None:
    """Evaluate a few saved answers again, where the digest of the code says too little."""
    if not bests or problem.noisy or hooks.is_swarm_wide(problem):
        return
    leaves = jax.tree.leaves(problem)

    def scored(problem: Traced, x: Array) -> Array:
        return score.pack(*hooks.values(problem, x[None].astype(jnp.float32)))[0]

    call = deadlocks.compiled(jax.jit(pytrees.on_leaves(scored, problem)), leaves, bests[0][0])
    for x, found in bests[:_BESTS_COMPARED]:
        # A sum in float32 is rounded otherwise for one position than for a whole tile.
        if not confirm(file, found, lambda x=x: np.asarray(call(leaves, x)), 1e-3):
            return
