"""The system-wide constraints of the augmented Lagrangian: demand, reserve and line limits.

Each has a price (its multiplier) in each hour, and a quadratic penalty on its violation. A plant's
`factors` are its shift factors on the watched lines, or None if there are no such lines. Arrays are
laid out as `unit` describes.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpso.extend import at, int32
from jaxpso.problems.commitment._coupled.unit import between, greater, lesser


class Lines(NamedTuple):
    """The watched lines."""

    flow_mw: Array  # (lines, ...) the flow plus its price over the penalty's weight
    rating_mw: Array  # (lines,)
    price: Array  # (lines, ...) with the sign of the flow

    def over_mw(self, line: Array, more_mw: Any) -> Array:
        flow, rating = at(self.flow_mw, line) + more_mw, at(self.rating_mw, line)
        return flow - between(flow, -rating, rating)


class Market(NamedTuple):
    short_mw: Array  # of the demand that renewables cannot meet
    curtailable_mw: Array  # how far `short_mw` may be below 0
    lacking_mw: Array  # of reserve
    price: Array
    reserve_price: Array
    weight: Array  # of the penalty: the rise in price for each MW that is missing
    lines: Lines | None

    def prices(self, more_mw: Any = 0, more_reserve_mw: Any = 0) -> tuple[Array, Array]:
        """The prices of power and reserve, penalty included. During curtailment, power is free."""
        power = self.price + self.weight * (self.short_mw - more_mw)
        surplus = power + self.weight * self.curtailable_mw
        reserve = self.reserve_price + self.weight * (self.lacking_mw - more_reserve_mw)
        return greater(power, 0) + lesser(surplus, 0), greater(reserve, 0)

    def congestion(self, factors: Array | None, more_mw: Any = 0) -> tuple[Any, Any]:
        """What the lines take off a plant's price, and how fast that rises with its output."""
        if (lines := self.lines) is None or factors is None:
            return 0, 0

        def add(line: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            factor = at(factors, line)
            over = lines.over_mw(line, factor * more_mw)
            return sums[0] + factor * over, sums[1] + jnp.where(over != 0, factor * factor, 0)

        zero = jnp.zeros_like(self.weight)
        charge, slope = lax.fori_loop(int32(0), int32(len(factors)), add, (zero, zero))
        return self.weight * charge, self.weight * slope

    def congestion_cost(self, factors: Array, from_mw: Array, to_mw: Array) -> Array:
        """The rise in the lines' penalty when a plant's change goes from `from_mw` to `to_mw`."""
        lines = self.lines
        assert lines is not None

        def add(line: Array, total: Array) -> Array:
            before, after = (lines.over_mw(line, at(factors, line) * mw) for mw in (from_mw, to_mw))
            return total + (after - before) * (after + before)

        zero = jnp.zeros_like(self.weight)
        return self.weight / 2 * lax.fori_loop(int32(0), int32(len(factors)), add, zero)

    def repriced(self, share: Any) -> "Market":
        """The market after a multiplier update, of which `share` is the step size."""

        def moved(old: Array, new: Array) -> Array:
            return old + jnp.broadcast_to(share, old.shape) * (new - old)

        price, reserve_price = map(moved, (self.price, self.reserve_price), self.prices())
        if (lines := self.lines) is not None:
            rating = lines.rating_mw[:, None]
            over = lines.flow_mw - between(lines.flow_mw, -rating, rating)
            lines = lines._replace(price=moved(lines.price, self.weight[None] * over))
        return self._replace(price=price, reserve_price=reserve_price, lines=lines)

    def with_more(self, factors: Array | None, mw: Array, reserve_mw: Any = 0) -> "Market":
        if (lines := self.lines) is not None and factors is not None:
            lines = lines._replace(flow_mw=lines.flow_mw + factors[:, None] * mw[None])
        return self._replace(
            short_mw=self.short_mw - mw, lacking_mw=self.lacking_mw - reserve_mw, lines=lines
        )
