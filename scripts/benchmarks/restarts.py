"""The hybrid without its swarm, to show what the swarm adds."""

import dataclasses
import math
from typing import Any

import numpy as np

import jaxpso
from jaxpso.extend import Plan, PlannedProblem, with_hooks


class Restarts(PlannedProblem):
    """A problem's own repair and local search, on coin flips at every step and with no merge."""

    def __init__(self, problem: Any) -> None:
        self.problem, self.check = problem, problem.check

    @property
    def shape(self) -> tuple[int, ...]:
        return self.problem.shape

    def plan(self, *choices: Any) -> Plan:
        plan = self.problem.plan(*choices)
        swarm = dataclasses.replace(plan.swarm, inertia=0.0, cognitive=0.0, social=0.0)
        if not hasattr(plan.search, "merge"):
            return dataclasses.replace(plan, swarm=swarm)
        search = with_hooks(plan.search, ("init", "repair", "improve"))
        return dataclasses.replace(plan, search=search, swarm=swarm)


def best_feasible(result: jaxpso.Result) -> float:
    return float(np.min(result.cost, where=result.feasible, initial=math.inf))
