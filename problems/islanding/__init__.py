"""Defensive islanding: which lines to open, which loads to shed and how to run what is left."""

from jaxpso.problems.islanding._ac import AcFlow
from jaxpso.problems.islanding._check import Candidate
from jaxpso.problems.islanding._find import find_splits
from jaxpso.problems.islanding._laplacian import label_islands
from jaxpso.problems.islanding._model import Islanding
from jaxpso.problems.islanding._shortlist import Shortlist

__all__ = ["AcFlow", "Candidate", "Islanding", "Shortlist", "find_splits", "label_islands"]
