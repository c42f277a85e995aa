"""Telling whether two traces are the same program, so that one compilation can serve both.

What cannot be compared counts as different, which costs a compilation and never a wrong answer.
"""

import dataclasses
import functools
import types
import weakref
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal, Var

from jaxpso._engine.core.digest import digest
from jaxpso._engine.xla import jaxprs

_BY_VALUE = (int, float, complex, str, bytes, types.MethodType, jax.tree_util.PyTreeDef)
_nested: weakref.WeakKeyDictionary[Any, "Structure"] = weakref.WeakKeyDictionary()


def _is_jaxs(value: Any) -> bool:
    home = value.__globals__["__name__"] if hasattr(value, "__code__") else type(value).__module__
    return home.startswith("jax.")


def _held(value: Any) -> list[Any] | None:
    """What a function, or one of JAX's wrappers of one, is made of; None for other objects."""
    if isinstance(value, types.FunctionType):
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        if _is_jaxs(value):  # it made these containers itself, and edits none
            cells = [tuple(cell.items()) if type(cell) is dict else cell for cell in cells]
        defaults = value.__defaults__, tuple((value.__kwdefaults__ or {}).items())
        return [value.__code__, value.__globals__, *cells, *defaults]
    if isinstance(value, functools.partial):
        return [value.func, value.args, tuple(value.keywords.items())]
    if dataclasses.is_dataclass(value) and _is_jaxs(value):
        return [getattr(value, field.name) for field in dataclasses.fields(value)]
    return list(value) if type(value) is tuple else None


def _same(a: Any, b: Any) -> bool:
    if a is b or type(a) is not type(b):
        return a is b
    if isinstance(a, _BY_VALUE):
        return bool(a == b)
    parts, others = _held(a), _held(b)
    if parts is None or others is None or len(parts) != len(others):
        return False
    return all(map(_same, parts, others))


class _Function:
    """A function that a program calls, such as a callback, compared by its code and variables.

    A cached program keeps calling the function that it was compiled with, so the two must match.
    """

    def __init__(self, function: Any) -> None:
        self.function = function

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        try:
            return isinstance(other, _Function) and _same(self.function, other.function)
        except (RecursionError, ValueError):  # it refers to itself, or to a variable not yet set
            return False


def _parameter(value: Any) -> Hashable:
    if hasattr(value, "eqns"):
        if (found := _nested.get(value)) is None:
            found = _nested[value] = Structure(value)
        return found
    if isinstance(value, (tuple, list)):
        return tuple(map(_parameter, value))
    if isinstance(value, (np.ndarray, np.generic, jax.Array)):
        return digest(value)
    if callable(value) and not isinstance(value, (type, jax.sharding.Mesh)):
        return _Function(value)
    return (type(value), value) if isinstance(value, Hashable) else object()


def _parts(closed: Any) -> Iterator[Hashable]:
    jaxpr, numbers = getattr(closed, "jaxpr", closed), dict[Any, int]()

    def defined(variables: Any) -> Hashable:
        for variable in variables:
            numbers.setdefault(variable, len(numbers))
        return tuple(variable.aval for variable in variables)

    def used(atom: Any) -> Hashable:
        is_literal = isinstance(atom, Literal)
        return (atom.aval, np.asarray(atom.val).tobytes()) if is_literal else numbers[atom]

    yield defined([*jaxpr.constvars, *jaxpr.invars])
    yield from map(digest, getattr(closed, "consts", ()))
    for equation in jaxpr.eqns:
        has_rules = equation.primitive.name in jaxprs.CUSTOM_DERIVATIVES
        yield equation.primitive, tuple(map(used, equation.invars)), defined(equation.outvars)
        for name, value in sorted(equation.params.items()):
            if not has_rules or hasattr(value, "eqns") or type(value) in (int, bool):
                yield name, _parameter(value)
    yield tuple(map(used, jaxpr.outvars))


class Structure:
    """Equal for traces with the same operations and constants.

    Rules for custom derivatives are left out. To compare those, add a trace of the derivative.
    """

    def __init__(self, *traces: Any) -> None:
        self._parts = tuple(tuple(_parts(trace)) for trace in traces)
        self._hash = hash(self._parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Structure) and self._parts == other._parts


def with_numbers_as_inputs(jaxpr: Any) -> tuple[Any, list[np.ndarray]]:
    """`jaxpr` with an input for each constant and for each float that is written into it.

    Returns that jaxpr and the floats. Its inputs are the constants, the floats, and then those that
    it had. An exponent stays, since XLA simplifies a known power.
    """
    variables, values = [], []

    def lifted(atom: Any) -> Any:
        aval = atom.aval
        if not isinstance(atom, Literal) or aval.dtype.kind != "f" or aval.shape:
            return atom
        variables.append(Var(aval))
        values.append(np.asarray(atom.val, aval.dtype))
        return variables[-1]

    equations = [
        each if each.primitive.name == "pow" else each.replace(invars=[*map(lifted, each.invars)])
        for each in jaxpr.eqns
    ]
    invars = [*jaxpr.constvars, *variables, *jaxpr.invars]
    debug = jaxpr.debug_info._replace(arg_names=None)
    return jaxpr.replace(constvars=[], invars=invars, eqns=equations, debug_info=debug), values
