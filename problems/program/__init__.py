"""Binary programs in matrix form: a linear or quadratic cost under linear constraints."""

from jaxpso.problems.program._model import BinaryProgram

__all__ = ["BinaryProgram"]
