"""The network type that PMU placement and islanding share."""

from jaxpso.problems.grid._network import BusName, Edges, Grid, as_name

__all__ = ["BusName", "Edges", "Grid", "as_name"]
