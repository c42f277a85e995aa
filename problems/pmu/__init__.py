"""Placing phasor measurement units so that every bus of a grid is observed."""

from jaxpso.problems.pmu._model import PmuPlacement

__all__ = ["PmuPlacement"]
