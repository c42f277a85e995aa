"""The engine. docs/architecture.md says what each folder does, and in which order they import."""

import sys
import types
from importlib import import_module


def _moved(old: str, new: str) -> None:
    """Let pickles of earlier releases find their classes, which they name by module."""
    module = types.ModuleType(f"{__name__}.{old}")
    vars(module)["__getattr__"] = lambda name: getattr(import_module(f"{__name__}.{new}"), name)
    vars(module)["__file__"] = __file__
    sys.modules[module.__name__] = module


_moved("result", "loop.result")
_moved("state", "core.state")
_moved("swarm", "algorithms.bpso")
