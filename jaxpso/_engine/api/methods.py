"""From the arguments `method` and `swarm` to an algorithm."""

from typing import Any, Literal, get_args

from jaxpso._engine.algorithms.baselines import BASELINES
from jaxpso._engine.algorithms.bpso import BPSO, checked_swarm
from jaxpso._engine.algorithms.hybrid.algorithm import Hybrid
from jaxpso._engine.algorithms.interface import Algorithm
from jaxpso._engine.core import validate
from jaxpso._engine.run.checkpoint import FilePath, begun_in_first_format, holds_classic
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


def for_noise(
    algorithm: Algorithm, start: Any, shape: Any, checkpoint: FilePath | None
) -> Algorithm:
    """What searches a noisy objective. A checkpoint from before 0.3.0 keeps its algorithm."""
    starts = validate.starting_positions(start, validate.bit_shape(shape))
    count = 0 if starts is None else len(starts)
    return algorithm if begun_in_first_format(checkpoint) else algorithm._for_noise(count)


def chosen(method: Any, swarm: BPSO | None, checkpoint: FilePath | None = None) -> Algorithm:
    """The algorithm for a plain objective."""
    if (algorithm := given_algorithm(method, swarm)) is not None:
        return algorithm
    classic = checked_swarm(swarm)
    if method == "classic" or (method is None and (swarm is not None or holds_classic(checkpoint))):
        return classic
    if has_classic_settings(classic):
        warn("the hybrid takes only the number of particles from swarm=")
    return Hybrid(0 if swarm is None else classic.particles)
