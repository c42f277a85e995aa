"""Studies: sweeps over options, methods and cases, which save their runs and can be resumed."""

from jaxpso.study._results import Results, load
from jaxpso.study._run import run

__all__ = ["Results", "load", "run"]
