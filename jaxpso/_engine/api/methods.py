"""Chooses the algorithm, from the arguments `method` and `swarm` and the kind of objective."""

import dataclasses
from typing import Any, Literal, get_args

from jaxpso._engine.algorithms.baselines import BASELINES
from jaxpso._engine.algorithms.bpso import BPSO, checked_swarm
from jaxpso._engine.algorithms.guided.algorithm import GradientGuidedSearch, GuidedSearch
from jaxpso._engine.algorithms.hybrid.algorithm import Hybrid
from jaxpso._engine.algorithms.hybrid.black_box import MOVES, BlackBoxSearch
from jaxpso._engine.algorithms.hybrid.noisy import NoisyHybrid
from jaxpso._engine.algorithms.interface import Algorithm
from jaxpso._engine.algorithms.noisy_pbil import NoisyPBIL
from jaxpso._engine.core import validate
from jaxpso._engine.problem.blocks import Blocks
from jaxpso._engine.run.checkpoint import FilePath, holds_classic
from jaxpso._errors import InputError, warn

Method = Literal["hybrid", "classic"]


def given_algorithm(method: Any, swarm: Any = None) -> Algorithm | None:
    """`method` if it is an algorithm, or the baseline that it names; else None."""
    if isinstance(method, str) and method in BASELINES:
        method = BASELINES[method]()
    if isinstance(method, Algorithm):
        if swarm is not None:
            raise InputError(f"swarm= is no setting of {type(method).__name__}; give only method=")
        return method
    if isinstance(method, type) and issubclass(method, Algorithm):
        raise InputError(f"method must be an instance, as in {method.__name__}(), not the class")
    if any(hasattr(method, name) for name in ("ask", "tell")):
        raise InputError(
            f"derive {type(method).__name__} from jaxpso.Algorithm to use it as method"
        )
    if method is not None:
        validate.choice("method", method, (*get_args(Method), *BASELINES), "a jaxpso.Algorithm")
    return None


def has_classic_settings(swarm: BPSO) -> bool:
    """Whether anything is set but the number of particles, which is all that the hybrid takes."""
    plain, settings = vars(BPSO(swarm.particles)), vars(swarm).items()
    changed = (validate.is_traced(value) or value != plain.get(name) for name, value in settings)
    return type(swarm) is not BPSO or any(changed)


def chosen(method: Any, swarm: BPSO | None, checkpoint: FilePath | None = None) -> Algorithm:
    """The algorithm for a plain function. Pass it to `variant` next."""
    if (algorithm := given_algorithm(method, swarm)) is not None:
        return algorithm
    classic = checked_swarm(swarm)
    if method == "classic" or (method is None and (swarm is not None or holds_classic(checkpoint))):
        return classic
    if has_classic_settings(classic):
        warn("the hybrid takes only the number of particles from swarm=")
    return Hybrid(0 if swarm is None else classic.particles)


def variant(
    algorithm: Algorithm,
    blocks: Blocks | None = None,
    *,
    starts: Any = None,
    noisy: bool = False,
    black_box: bool = False,
    counted: bool = False,
) -> Algorithm:
    """Choose the default method's variant for this objective. Any other method is returned as is.

    `blocks` are those of a space, and `starts` the checked start positions. A `black_box` can be
    searched only by `ask` and `tell`. `counted` means that there is a limit on evaluations.
    """
    if not isinstance(algorithm, Hybrid):
        return algorithm
    blocks = None if blocks is None or blocks.are_free else blocks
    particles, fewest = algorithm.particles, 0 if starts is None else len(starts)
    if counted:  # shorter cycles reach the gradient search after fewer evaluations
        algorithm = dataclasses.replace(algorithm, steps=1)
    if noisy:
        samples = max(particles or BPSO.particles, fewest, 3)
        return NoisyPBIL(samples) if blocks or black_box else NoisyHybrid(algorithm, samples)
    if black_box:
        moves = particles or max(MOVES, fewest)
        return GuidedSearch(blocks, moves) if blocks else BlackBoxSearch(moves)
    return GradientGuidedSearch(blocks, particles) if blocks else algorithm
