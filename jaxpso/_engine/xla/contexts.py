"""The JAX contexts that a caller may be in: a trace, a mesh, `shard_map`, `disable_jit`."""

import contextlib
import sys
from collections.abc import Iterator
from typing import Any

import jax
from jax import lax
from jax.extend.core import get_opaque_trace_state

from jaxpso._errors import InputError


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


def _variance_check() -> Any:
    """JAX's switch for the check that `shard_map` makes of loops; None if it is not there."""
    return getattr(sys.modules.get("jax._src.config"), "_check_vma", None)


@contextlib.contextmanager
def for_search() -> Iterator[None]:
    """The context of a search: it is always compiled, and outside a trace it ignores any mesh.

    Under `shard_map` every loop would have to declare which of its values differ among devices.
    That check is off in here, and `varying_like` declares it for the result.
    """
    with without_debug_checks(), contextlib.ExitStack() as stack:
        if jax.config.values["jax_disable_jit"]:
            stack.enter_context(jax.disable_jit(False))
        if not in_shard_map():
            if not jax.sharding.get_abstract_mesh().empty and not inside_trace():
                stack.enter_context(jax.set_mesh(None))
        elif (check := _variance_check()) is not None:
            stack.enter_context(check(False))
        elif _axes(lax.axis_index(jax.sharding.get_abstract_mesh().manual_axes[0])):
            raise InputError(
                f"with JAX {jax.__version__}, give shard_map check_vma=False to search"
            )
        yield


def _axes(value: Any) -> frozenset[Any]:
    return jax.typeof(value).manual_axis_type.varying


def varying_like(tree: Any, inputs: Any) -> Any:
    """`tree`, marked as differing along each axis of `shard_map` that any of `inputs` does."""
    if not in_shard_map():
        return tree
    axes = frozenset().union(*map(_axes, jax.tree.leaves(inputs)))
    return jax.tree.map(lambda a: lax.pcast(a, tuple(axes - _axes(a)), to="varying"), tree)
