"""Well-known baselines. Pass an instance as `method=`, or a name for the default settings."""

from jaxpso._engine.algorithms.baselines.evolution import GeneticAlgorithm, OnePlusOne
from jaxpso._engine.algorithms.baselines.pbil import PBIL
from jaxpso._engine.algorithms.baselines.swarms import StickyBPSO, TimeVaryingBPSO

__all__ = ["PBIL", "GeneticAlgorithm", "OnePlusOne", "StickyBPSO", "TimeVaryingBPSO"]
