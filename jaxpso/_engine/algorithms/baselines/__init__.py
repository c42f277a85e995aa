"""Well-known algorithms to compare with. Like a user's, they define `init`, `ask` and `tell`."""

from jaxpso._engine.algorithms.baselines.evolution import GeneticAlgorithm, OnePlusOne
from jaxpso._engine.algorithms.baselines.pbil import PBIL
from jaxpso._engine.algorithms.baselines.swarms import StickyBPSO, TimeVaryingBPSO

_CLASSES = StickyBPSO, TimeVaryingBPSO, GeneticAlgorithm, OnePlusOne, PBIL
BASELINES = {kind.name: kind for kind in _CLASSES}
