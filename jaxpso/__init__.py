"""Batched binary particle swarm optimisation in JAX."""

__version__ = "0.1.0"

from jaxpso._errors import InputError as InputError
