"""Power-system problems for `jaxpso.solve`, one sub-package each."""
