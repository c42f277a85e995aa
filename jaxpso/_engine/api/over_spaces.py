"""Turns a search over spaces into a search over bits, and decodes its result."""

import dataclasses
from collections.abc import Callable
from typing import Any

from jaxpso._engine.algorithms.guided.algorithm import GuidedSearch
from jaxpso._engine.algorithms.interface import Algorithm
from jaxpso._engine.core import validate
from jaxpso._engine.loop.result import Result
from jaxpso._engine.problem.coding import Coded, is_space


class InBits:
    """A call's arguments in terms of bits. With a plain shape they need no translating."""

    def __init__(
        self, objective: Any, shape: Any, repair: Any, start: Any, *, in_float32: bool = False
    ) -> None:
        self.coded = coded = Coded(shape) if is_space(shape) else None
        if coded and in_float32:
            coded.coding.require_float32("minimize_numpy")
        self.objective: Callable[..., Any] = coded.objective(objective) if coded else objective
        self.shape = coded.coding.bits if coded else shape
        self.blocks = coded.blocks if coded else None
        self.repair = coded.repair(repair) if coded else repair
        start = coded.start(start) if coded else start
        self.start = validate.starting_positions(start, validate.bit_shape(self.shape))

    def repair_for(self, algorithm: Algorithm) -> Any:
        """The guided search makes only valid positions, so it needs no repair but the user's."""
        guided = isinstance(algorithm, GuidedSearch) and self.repair is algorithm.blocks
        return None if guided else self.repair

    def result(self, result: Result) -> Result:
        if self.coded is None:
            return result
        return dataclasses.replace(result, position=self.coded.coding.decoded(result.position))
