"""Power-system problems for `jaxpso.solve`, one sub-package each, and bounds on their optima."""

from jaxpso.problems._certify import Certificate, certify

__all__ = ["Certificate", "certify"]
