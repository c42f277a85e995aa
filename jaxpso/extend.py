"""Tools for writing your own problems and algorithms. The built-in problems use only these."""

from jaxpso._engine.algorithms.evaluator import Evaluated, Evaluator
from jaxpso._engine.api.methods import Method
from jaxpso._engine.api.plan import Finished, Plan, PlannedProblem, Searcher
from jaxpso._engine.core import random, validate
from jaxpso._engine.exact.milp import Model, Outcome, model_limits
from jaxpso._engine.problem.search import (
    Archive,
    Constraints,
    Search,
    classic,
    whole_swarm,
    with_hooks,
)
from jaxpso._engine.xla.contexts import inside_trace
from jaxpso._engine.xla.kernels import has_kernels, kernel, kernel_map, tuned_jit
from jaxpso._engine.xla.scalars import NestedLoops, at, geometric, int32, put
from jaxpso._errors import as_option
from jaxpso._registry import register
from jaxpso._text import Caveat

__all__ = [
    "Archive",
    "Caveat",
    "Constraints",
    "Evaluated",
    "Evaluator",
    "Finished",
    "Method",
    "Model",
    "NestedLoops",
    "Outcome",
    "Plan",
    "PlannedProblem",
    "Search",
    "Searcher",
    "as_option",
    "at",
    "classic",
    "geometric",
    "has_kernels",
    "inside_trace",
    "int32",
    "kernel",
    "kernel_map",
    "model_limits",
    "put",
    "random",
    "register",
    "tuned_jit",
    "validate",
    "whole_swarm",
    "with_hooks",
]
