"""Dispatch of interruptible loads: who is curtailed in which hour, at the least cost."""

from jaxpso.problems.interruptible._model import InterruptibleLoads

__all__ = ["InterruptibleLoads"]
