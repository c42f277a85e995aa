"""What is searched: problems, their hooks, and the tracing of users' code."""

from jaxpso._engine.problem.base import Check, Problem

__all__ = ["Check", "Problem"]  # pickles of earlier releases look for them here
