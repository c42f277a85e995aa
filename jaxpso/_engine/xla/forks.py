"""Refusing to search in a forked process, where XLA would wait for threads that it no longer has.

`import jaxpso` runs this file, so it must not import JAX.
"""

import os
import sys

from jaxpso._errors import InputError

_searched = _inherited = False


def _jax_has_started() -> bool:
    """If JAX does not say, only jaxpso's own searches count."""
    return bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None)) or _searched


def _after_fork() -> None:
    global _inherited
    _inherited = _jax_has_started()


def require_own_jax() -> None:
    """Call this before a search first uses JAX."""
    global _searched
    if _inherited:
        raise InputError(
            "this process was forked from one that had used JAX, so a search here would never end. "
            'Start workers with spawn, as in multiprocessing.get_context("spawn").Pool()'
        )
    _searched = True


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
