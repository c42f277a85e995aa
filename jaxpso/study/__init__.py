"""Scripted studies: sweeps over settings, methods and cases that survive being stopped."""

from jaxpso.study._results import Results, load
from jaxpso.study._run import run

__all__ = ["Results", "load", "run"]
