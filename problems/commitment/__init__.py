"""Unit commitment: which thermal units run in each hour, at the least cost."""

from jaxpso.problems.commitment._check import Dispatch, Flows, StoreDispatch
from jaxpso.problems.commitment._model import UnitCommitment
from jaxpso.problems.commitment._scenarios import solve_scenarios

__all__ = ["Dispatch", "Flows", "StoreDispatch", "UnitCommitment", "solve_scenarios"]
