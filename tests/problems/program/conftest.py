import itertools
from fractions import Fraction
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import sparse


def every_position(variables):
    return np.array(list(itertools.product((0, 1), repeat=variables)), np.int8)


def scores(data, x):
    """Costs, and feasibility in exact decimal arithmetic, from the arguments as they were given."""

    def dense(name, rows):
        value = np.zeros((rows, x.shape[1])) if data.get(name) is None else data[name]
        return value.toarray() if sparse.issparse(value) else np.asarray(value)

    def exact(value):
        return Fraction(str(value)) if np.isfinite(value) else value

    cost = x @ np.asarray(data["cost"], float) + (x @ dense("quadratic", x.shape[1]) * x).sum(1)
    matrix, feasible = dense("matrix", 0), np.ones(len(x), bool)
    lower, upper = (
        np.full(len(matrix), none if data.get(name) is None else data[name])
        for name, none in (("lower", -np.inf), ("upper", np.inf))
    )
    for row, least, most in zip(matrix, lower, upper, strict=True):
        activity = x.astype(object) @ np.array([exact(a) for a in row], object)
        feasible &= (activity >= exact(least)) & (activity <= exact(most))
    return cost, feasible


def optimum(data):
    cost, feasible = scores(data, every_position(len(data["cost"])))
    return cost.min(where=feasible, initial=np.inf)


@st.composite
def programs(draw):
    """Arguments of every kind. Most bounds are met exactly by one position."""
    variables, rows = draw(st.integers(1, 7)), draw(st.integers(0, 4))

    def whole(*shape):
        return draw(arrays(np.int64, shape, elements=st.integers(-9, 9), fill=st.nothing()))

    def stored(matrix):
        return draw(st.sampled_from([np.asarray, sparse.coo_array, sparse.csc_matrix]))(matrix)

    data = {"cost": whole(variables) / draw(st.sampled_from([1, 8]))}
    if draw(st.booleans()):
        data["quadratic"] = stored(whole(variables, variables) * (whole(variables, variables) > 0))
    if rows:
        large, divisor = draw(st.sampled_from([(0, 1), (0, 10), (10**9, 1), (10**6, 1000)]))
        matrix = (whole(rows, variables) + large * whole(rows, 1)) * (whole(rows, variables) > -4)
        met = matrix @ (whole(variables) > 0)
        slack = arrays(float, rows, elements=st.sampled_from([0, 0, 2, np.inf]), fill=st.nothing())
        data["matrix"] = stored(matrix / divisor)
        data["lower"], data["upper"] = (met - draw(slack)) / divisor, (met + draw(slack)) / divisor
        data |= draw(st.sampled_from([{}, {}, {"lower": None}, {"lower": 1, "upper": None}]))
    return data


@pytest.fixture(scope="session")
def brute_force():
    return SimpleNamespace(
        every_position=every_position, scores=scores, optimum=optimum, programs=programs
    )
