"""The network type that PMU placement, islanding and unit commitment share."""

from jaxpso.problems.grid._equipment import AcData, Generators
from jaxpso.problems.grid._network import BusName, Edges, Grid, as_name

__all__ = ["AcData", "BusName", "Edges", "Generators", "Grid", "as_name"]
