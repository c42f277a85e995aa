"""Problems and their hooks, spaces, and the tracing of users' functions."""

from jaxpso._engine.problem.base import Check, Problem

__all__ = ["Check", "Problem"]  # pickles of earlier releases look for them here
