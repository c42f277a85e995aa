"""A problem from outside the package gets `solve`, a bound and a study from public names alone."""

import itertools
import os

import jax.numpy as jnp
import numpy as np
import pytest

import jaxpso
from jaxpso import InputError, extend, study
from jaxpso._registry import PROBLEMS
from jaxpso.cases import read_text
from jaxpso.problems import certify

ITEMS = "tent,9,7\nstove,5,4\nrope,4,4\nmap,3,1\nboat,12,11\nlamp,2,3\n"


class Knapsack(extend.PlannedProblem):
    cost_unit = "euros left behind"

    def __init__(self, items, value, weight, capacity):
        self.items, self.value, self.weight = items, value, weight
        self.capacity, self.shape = float(capacity), value.shape

    def evaluate(self, x):
        return (1 - x) @ self.value, jnp.maximum(x @ self.weight - self.capacity, 0)

    def check(self, x):
        return jaxpso.Check((1 - x) @ self.value, violation=max(x @ self.weight - self.capacity, 0))

    def plan(self, method, constraints, iterations):
        return extend.Plan(self, jaxpso.BPSO(particles=16), runs=4, iterations=30)

    def relaxation(self, position):
        model = extend.Model(offset=self.value.sum())
        packed = model.variables(self.shape, -self.value, integer=True)
        model.add(model.rows(1, upper=self.capacity), packed, self.weight)
        return model

    def axis_names(self):
        return {"item": self.items}


def load_knapsack(case, *, capacity: float = 10, without: "os.PathLike | None" = None):
    left_out = read_text(without).split() if without else ()
    rows = [row.split(",") for row in read_text(case).split() if row.split(",")[0] not in left_out]
    items, value, weight = zip(*rows, strict=True)
    return Knapsack(items, np.array(value, float), np.array(weight, float), capacity)


def optimum(problem):
    checks = (
        problem.check(np.array(x)) for x in itertools.product((0, 1), repeat=problem.shape[0])
    )
    return min(check.cost for check in checks if check.feasible)


@pytest.fixture
def items(tmp_path, monkeypatch):
    monkeypatch.setitem(PROBLEMS, "knapsack", None)  # so that the name is gone afterwards
    extend.register("knapsack", Knapsack, load_knapsack)
    (tmp_path / "items.csv").write_text(ITEMS)
    return tmp_path / "items.csv"


def test_solve_and_a_bound(items):
    problem = load_knapsack(items)
    result = jaxpso.solve(problem, key=0)
    certificate = certify(problem, result.best_position)
    assert len(result.cost) == 4
    assert certificate.optimal and certificate.bound == result.best_cost == optimum(problem)


def test_a_study_by_name_with_options_of_its_own(items, tmp_path):
    (tmp_path / "broken.txt").write_text("nothing")
    (tmp_path / "study.toml").write_text(
        'problem = "knapsack"\ncase = "items.csv"\nwithout = "broken.txt"\ncertify = true\n'
        "[sweep]\ncapacity = [8, 16]"
    )
    results = study.run(tmp_path / "study.toml", tmp_path / "out")
    optima = [optimum(load_knapsack(items, capacity=capacity)) for capacity in (8, 16)]
    assert [row["best"] for row in results.summary] == optima
    assert [row["bound"] for row in results.summary] == optima
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert "cost 23 (euros left behind)" in page and "by item: tent, map<" in page


def test_a_study_of_the_object_runs_its_finish(items, tmp_path, no_report):
    class Lighter(Knapsack):
        def finish(self, search):
            return extend.Finished(search(Knapsack(self.items, self.value, self.weight, 1)))

    problem = load_knapsack(items)
    lighter = Lighter(problem.items, problem.value, problem.weight, 10)
    results = study.run(
        {"sweep": {"problem": {"plain": problem, "light": lighter}}}, tmp_path / "a"
    )
    assert [row["best"] for row in results.summary] == [optimum(problem), 32]


def test_mistakes_get_a_message(items, tmp_path):
    def refused(message, **keys):
        with pytest.raises(InputError, match=message):
            study.run({"problem": "knapsack", "case": items, **keys}, tmp_path / "out")

    refused("did you mean 'capacity'", capacty=3)
    refused("'encoding' is not a key", encoding="cp1252")
    extend.register("knapsack", Knapsack, lambda case, *, size: None)
    refused("needs a value for size")
    refused("returned a NoneType, not a Knapsack", size=3)
    extend.register("knapsack", Knapsack, lambda case, *, seed=0: None)
    refused("option seed is a key of every study")
    with pytest.raises(InputError, match="built-in"):
        extend.register("pmu", Knapsack, load_knapsack)
