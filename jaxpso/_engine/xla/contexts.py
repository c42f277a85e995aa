"""The JAX contexts that a caller may be in: a trace, a mesh, `shard_map`, `disable_jit`."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
from jax import lax
from jax.extend.core import get_opaque_trace_state

from jaxpso._engine.core import validate
from jaxpso._engine.xla import captured


def inside_trace() -> bool:
    """Tell whether the caller is under `jit`, `vmap`, `scan`, `grad` or the like.

    Returns:
        True if arrays are being traced, so that NumPy and the clock cannot be used.

    Examples:
        >>> inside_trace(), bool(jax.jit(inside_trace)())
        (False, True)
    """
    current = get_opaque_trace_state()
    with jax.core.eval_context():
        return bool(current != get_opaque_trace_state())


def in_shard_map() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


@contextlib.contextmanager
def without_debug_checks() -> Iterator[None]:
    """For this thread, switch off the checks of JAX that a search would fail by design.

    It moves data to and from the host, marks a best not yet found with inf, and keeps tracers in
    objects while it traces a local search.
    """
    with jax.transfer_guard("allow"), jax.debug_infs(False), jax.check_tracer_leaks(False):
        yield


@contextlib.contextmanager
def for_search() -> Iterator[None]:
    """A search is always compiled, and on the host it shares out the devices itself.

    Under `shard_map` every loop would have to declare which of its values differ among devices.
    That check is off in here, and `varying_like` declares it for the result.
    """
    with without_debug_checks(), contextlib.ExitStack() as stack:
        if jax.config.values["jax_disable_jit"]:
            stack.enter_context(jax.disable_jit(False))
        if in_shard_map():
            from jax._src.config import _check_vma

            stack.enter_context(_check_vma(False))
        elif not jax.sharding.get_abstract_mesh().empty and not inside_trace():
            stack.enter_context(jax.set_mesh(None))
        yield


def _axes(value: Any) -> frozenset[Any]:
    return jax.typeof(value).manual_axis_type.varying


def varying_like(tree: Any, inputs: Any) -> Any:
    """`tree`, marked as differing along each axis of `shard_map` that any of `inputs` does."""
    if not in_shard_map():
        return tree
    tracers = (value for _, value in captured.reachable(inputs) if validate.is_traced(value))
    axes = frozenset().union(*map(_axes, tracers))
    return jax.tree.map(lambda a: lax.pcast(a, tuple(axes - _axes(a)), to="varying"), tree)
