"""Batched binary particle swarm optimisation in JAX.

Names load on first use, so that the command line can answer `--help` without importing JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxpso._engine.xla import forks as _forks  # noqa: F401 (must be imported before any fork)

if TYPE_CHECKING:
    from jaxpso._engine.algorithms.bpso import BPSO
    from jaxpso._engine.algorithms.interface import Algorithm
    from jaxpso._engine.api.minimize import minimize
    from jaxpso._engine.api.minimize_numpy import minimize_numpy
    from jaxpso._engine.api.pareto import pareto
    from jaxpso._engine.api.solve import default_swarm, solve
    from jaxpso._engine.api.state_files import load_state, save_state
    from jaxpso._engine.api.steps import ask, init, step, tell
    from jaxpso._engine.core.state import State
    from jaxpso._engine.fronts.front import Front
    from jaxpso._engine.loop.result import History, Result, Status
    from jaxpso._engine.problem.base import Check, Problem
    from jaxpso._engine.problem.repairs import at_most, exactly
    from jaxpso._engine.problem.spaces import Bits, Choice, Integer
    from jaxpso._errors import InputError

__version__ = "0.3.0"

__all__ = [
    "BPSO",
    "Algorithm",
    "Bits",
    "Check",
    "Choice",
    "Front",
    "History",
    "InputError",
    "Integer",
    "Problem",
    "Result",
    "State",
    "Status",
    "ask",
    "at_most",
    "default_swarm",
    "exactly",
    "init",
    "load_state",
    "minimize",
    "minimize_numpy",
    "pareto",
    "save_state",
    "solve",
    "step",
    "tell",
]

_HOMES = {
    "_engine.algorithms.interface": ("Algorithm",),
    "_engine.api.state_files": ("load_state", "save_state"),
    "_engine.api.minimize_numpy": ("minimize_numpy",),
    "_engine.api.minimize": ("minimize",),
    "_engine.api.pareto": ("pareto",),
    "_engine.fronts.front": ("Front",),
    "_engine.problem.base": ("Check", "Problem"),
    "_engine.problem.repairs": ("at_most", "exactly"),
    "_engine.problem.spaces": ("Bits", "Choice", "Integer"),
    "_engine.loop.result": ("History", "Result", "Status"),
    "_engine.api.solve": ("default_swarm", "solve"),
    "_engine.core.state": ("State",),
    "_engine.api.steps": ("ask", "init", "step", "tell"),
    "_engine.algorithms.bpso": ("BPSO",),
    "_errors": ("InputError",),
}
_SUBMODULES = ("algorithms", "cases", "extend", "problems", "sklearn", "study")

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name in _SUBMODULES:
            return import_module(f"{__name__}.{name}")
        for home, names in _HOMES.items():
            if name in names:
                globals()[name] = getattr(import_module(f"{__name__}.{home}"), name)
                return globals()[name]
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
