"""Power-system problems for `jaxpso.solve`, one sub-package each, and bounds on their optima."""

from jaxpso.problems._certify import Certificate, certify
from jaxpso.problems._columns import RowError

__all__ = ["Certificate", "RowError", "certify"]
