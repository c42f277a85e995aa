"""Compiling for the CPU: wide vectors, and loops that become one piece of machine code.

XLA's CPU runtime dispatches each operation of a loop body on its own, at about 50 ns apiece, and
may hand them to other threads. That dominates small steps and scalar local searches. XLA compiles
a call marked `xla_cpu_small_call` to a single function instead, which `kernel` asks for.
The mark changes speed only, and applies only within `tuned_jit` on a CPU.
"""

import contextlib
from collections.abc import Callable
from contextvars import ContextVar
from functools import cache, wraps
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._engine.xla import contexts, devices
from jaxpso._errors import warn

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")

# Where tracing stands: None outside `tuned_jit`, then "program", and "kernel" inside one.
_level: ContextVar[str | None] = ContextVar("jaxpso_kernel_level", default=None)
_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    # Each core has runs of its own, and a kernel cannot fork.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
# The older code generator, which JAX has until 0.11, compiles sooner and runs about as fast.
_OLDER_GENERATOR = {"xla_cpu_use_fusion_emitters": False}
# XLA hands large float reductions to a library, which a kernel cannot call.
_NO_LIBRARY = {"xla_cpu_experimental_ynn_fusion_type": ""}


def _marked(
    function: Callable[..., Any], outermost: bool, used: bool = False
) -> Callable[..., Any]:
    from jax.experimental.scheduling_groups import xla_metadata_call

    if not outermost:
        return xla_metadata_call(function, inlineable="false")

    def call(*args: Any) -> Any:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)

        def body(held: list[Any], given: list[Any]) -> Any:
            # XLA aborts on a kernel with an input that it finds unused, so all are handed back.
            return jax.core.eval_jaxpr(closed.jaxpr, held, *given), held, [] if used else given

        marked = xla_metadata_call(body, inlineable="false", xla_cpu_small_call="true")
        outputs = marked(closed.consts, jax.tree.leaves(args))[0]
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return call


def _traced_at(level: str | None, function: F) -> F:
    @wraps(function)
    def traced(*args: Any) -> Any:
        token = _level.set(level)
        try:
            return function(*args)
        finally:
            _level.reset(token)

    return cast(F, traced)


def kernel(function: F, *, used: bool = False) -> F:
    """Run `function` (positional pytree arguments) as one piece of machine code where possible.

    Suits loops, conditionals, indexing and element-wise work. Keep matrix products outside (they
    lose their library), and sorts, scatters of more than one element and `jax.random` too.
    A kernel within a kernel is a fence: XLA computes its arguments and results once, where it
    might otherwise recompute them inside each loop that uses them.

    Args:
        function: what to compile as one piece. Never vmap the result.
        used: promises that no simplification can drop an argument, which lets XLA overwrite them.

    Returns:
        A function with the same results.

    Examples:
        >>> double = kernel(lambda x: jax.lax.fori_loop(0, 3, lambda _, y: 2 * y, x))
        >>> float(tuned_jit(double)(1.0))
        8.0
    """

    @wraps(function)
    def call(*args: Any) -> Any:
        level = _level.get()
        if level is None:
            return function(*args)
        return _marked(_traced_at("kernel", function), level == "program", used)(*args)

    return cast(F, call)


def without_kernels(function: F) -> F:
    """`function` with kernels turned off, for users' code and for code that is to be vmapped."""
    return _traced_at(None, function)


def without_hoisting() -> contextlib.AbstractContextManager[Any]:
    """Spare XLA the search for what to move out of the loops that are made in this context."""
    try:
        from jax.experimental.xla_metadata import set_xla_metadata
    except ImportError:
        return contextlib.nullcontext()
    return set_xla_metadata(_xla_disable_loop_instr_hoisting="true")


def fenced(arrays: T) -> T:
    """Within a kernel, have `arrays` computed once and not again in each loop that reads them."""
    return kernel(lambda same: same)(arrays) if _level.get() == "kernel" else arrays


def elementwise(function: Callable[..., Any], *arrays: Any) -> Any:
    """`function` of arrays that broadcast together. Within a kernel it is one flat loop.

    A loop over each row would leave the row's last few elements to scalar code.
    """
    if _level.get() != "kernel":
        return function(*arrays)
    shape = jnp.broadcast_shapes(*(array.shape for array in arrays))
    whole = (a if a.shape == shape else fenced(jnp.broadcast_to(a, shape)) for a in arrays)
    return kernel(function)(*(array.ravel() for array in whole)).reshape(shape)


def reduced(combine: Callable[..., Any], identity: float, *arrays: Any) -> tuple[Any, ...]:
    """Two or more arrays, each reduced along its last axis, in one loop that a kernel can hold.

    XLA splits the reduction of a single array into scalar loops, or hands it to a library.
    """
    starts = tuple(np.array(identity, array.dtype) for array in arrays)
    axes = (arrays[0].ndim - 1,)
    return jax.lax.reduce(arrays, starts, lambda a, b: tuple(map(combine, a, b)), axes)


def kernel_map(function: Callable[..., Any], *arrays: Any) -> Any:
    """Apply a function to each row in turn, all in one kernel.

    Args:
        function: takes a row of each array.
        *arrays: of equal length.

    Returns:
        The results, stacked.

    Examples:
        >>> kernel_map(jnp.max, jnp.eye(2)).tolist()
        [1.0, 1.0]
    """
    return kernel(lambda *rows: jax.lax.map(lambda row: function(*row), rows))(*arrays)


@cache
@jax.core.eval_context()
def _supported() -> bool:
    """Whether this JAX still knows the mark and the options; they are not stable interfaces."""
    try:
        probe = jax.jit(_marked(jnp.negative, True), compiler_options=_OPTIONS | _NO_LIBRARY)
        text = probe.lower(jax.ShapeDtypeStruct((), jnp.float32)).compile().as_text()
    except Exception:  # they may be withdrawn in any way
        text = None
    if text is None or "xla_cpu_small_call" not in text:
        warn(
            f"JAX {jax.__version__} does not compile jaxpso's CPU kernels. Answers are as good, "
            "but local searches run many times more slowly; install an earlier JAX"
        )
        return False
    return True


@cache
@jax.core.eval_context()
def _known(**options: Any) -> dict[str, Any]:
    """`options` if this JAX takes them; else none."""
    try:
        jax.jit(lambda: (), compiler_options=options).lower().compile()
    except Exception:
        return {}
    return options


def unoptimised() -> dict[str, Any]:
    """XLA's options, if any, that halve the time of compiling and slow the program sixfold."""
    return _known(xla_backend_optimization_level=0) if devices.platform() == "cpu" else {}


def has_kernels() -> bool:
    """Tell a `plan` whether its search will get kernels, without which scalar loops are slow.

    Returns:
        True if the search will run on a CPU, outside `shard_map`.

    Examples:
        >>> has_kernels() == (jax.default_backend() == "cpu")
        True
    """
    return devices.platform() == "cpu" and not contexts.in_shard_map() and _supported()


def tuned_jit(function: Callable[..., Any], *, own_kernels: bool = True) -> Any:
    """`jax.jit` with kernels on. Not for use inside another traced function.

    Args:
        function: takes positional pytree arguments.
        own_kernels: False promises that no kernel holds a float reduction, which leaves XLA free
            to use its library elsewhere in the program.

    Returns:
        The jitted function.

    Examples:
        >>> float(tuned_jit(kernel(jnp.negative))(1.0))
        -1.0
    """
    if devices.platform() != "cpu" or not _supported():
        return jax.jit(function)
    options = _OPTIONS | _known(**_OLDER_GENERATOR) | (_NO_LIBRARY if own_kernels else {})
    return jax.jit(_traced_at("program", function), compiler_options=options)
