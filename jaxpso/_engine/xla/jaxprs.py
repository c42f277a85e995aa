"""Reading traced code: what it costs, and whether it has callbacks or random numbers."""

import math
from collections.abc import Iterator
from typing import Any

import jax

SEARCH = "jaxpso_search"  # the operation that a search within an objective is
LAPACK = frozenset(
    "cholesky eig eigh geqp3 geqrf hessenberg householder_product lu ormqr qr schur svd "  # noqa: SIM905
    "triangular_solve tridiagonal tridiagonal_solve".split()
)
CUSTOM_DERIVATIVES = frozenset({"custom_jvp_call", "custom_vjp_call"})
_CALLBACKS = frozenset({"pure_callback", "io_callback", "debug_callback", "debug_print"})
_SELECTIONS = frozenset({"gather", "slice", "dynamic_slice"})  # they cost what they pick
_PRODUCT_SPEEDUP = 8  # multiply-adds of a matrix product in the time of one element-wise operation


def _inner(equation: Any) -> list[Any]:
    return [value for value in jax.tree.leaves(equation.params) if hasattr(value, "eqns")]


def _equations(jaxpr: Any) -> Iterator[Any]:
    waiting, seen = [jaxpr], set()
    while waiting:
        for equation in waiting.pop().eqns:
            yield equation
            for inner in _inner(equation):
                if id(inner) not in seen:
                    seen.add(id(inner))
                    waiting.append(inner)


def _size(variable: Any) -> int:
    return math.prod(getattr(variable.aval, "shape", ()))


def _work(equation: Any) -> float:
    name, params = equation.primitive.name, equation.params
    if name in ("while", "ffi_call", SEARCH) or name in _CALLBACKS or name in LAPACK:
        return math.inf
    if inner := _inner(equation):
        return sum(map(work, inner)) * max(params.get("length", 1), 1)
    made = sum(map(_size, equation.outvars))
    if name == "dot_general":
        shape = equation.invars[0].aval.shape
        summed = math.prod(shape[axis] for axis in params["dimension_numbers"][0][0])
        return made * summed / _PRODUCT_SPEEDUP
    if name == "conv_general_dilated":
        weights = equation.invars[1]
        channels = weights.aval.shape[params["dimension_numbers"].rhs_spec[0]]
        return made * _size(weights) / max(channels, 1)
    if name in ("sort", "fft"):
        return made * math.log2(made + 1)
    return made if name in _SELECTIONS else max([made, *map(_size, equation.invars)])


def work(jaxpr: Any) -> float:
    """Roughly the element-wise operations of one call; infinite if the trace cannot tell."""
    return sum(map(_work, jaxpr.eqns))


def callbacks(jaxpr: Any) -> list[Any]:
    """The Python functions that it calls, in JAX's wrappers."""
    calls = (e for e in _equations(jaxpr) if e.primitive.name in _CALLBACKS)
    return [call.params.get("callback") for call in calls]


def body_sources(jaxpr: Any) -> set[str]:
    """Where the functions of its loops and branches are defined, leaving out those under `jit`."""
    bodies = [
        getattr(inner, "jaxpr", inner)
        for equation in jaxpr.eqns
        if equation.primitive.name != "jit"
        for inner in _inner(equation)
    ]
    return {body.debug_info.func_src_info for body in bodies}.union(*map(body_sources, bodies))


def draws_random_numbers(jaxpr: Any) -> bool:
    return any(equation.primitive.name.startswith("random_") for equation in _equations(jaxpr))


def primitives(jaxpr: Any) -> frozenset[Any]:
    """All that it applies, also in the objectives and hooks of searches within it."""
    found = set()
    for equation in _equations(jaxpr):
        found.add(equation.primitive)
        if equation.primitive.name == SEARCH:
            found |= equation.params["call"].primitives
    return frozenset(found)
