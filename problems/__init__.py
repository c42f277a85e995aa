"""The built-in problems for `jaxpso.solve`, one sub-package each, and `certify`."""

from jaxpso.problems._certify import Certificate, certify
from jaxpso.problems._columns import RowError

__all__ = ["Certificate", "RowError", "certify"]
