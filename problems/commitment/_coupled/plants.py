"""The search's dispatch of plants that need no commitment: stores, and each bus's renewables.

Arrays are laid out as `unit` describes.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpso.extend import int32
from jaxpso.problems.commitment._coupled.market import Market
from jaxpso.problems.commitment._coupled.tables import Sites, Stores
from jaxpso.problems.commitment._coupled.unit import between, spread
from jaxpso.problems.commitment._moves import fenced

# These were found by trial.
_SITE_DAMPING, _STORE_DAMPING = 1.0, 2.0  # in penalty weights
_STEPS, _STEPS_PER_HOUR = (6, 48), 1.5  # a store's steps in a sweep: their range, and per hour
_SHORT_H = 5  # a store of longer duration gets a lower penalty weight on its energy balance


class Stored(NamedTuple):
    """A store's state. Its levels match its powers only as far as the search has converged."""

    charge_mw: Array
    discharge_mw: Array
    level_mwh: Array  # at the end of the hour
    value: Array  # of a MWh in the store: the multiplier of its balance

    @property
    def mw(self) -> Array:
        return self.discharge_mw - self.charge_mw


def site_step(site: Sites, mw: Array, market: Market) -> Array:
    """A step towards the best output of a bus's renewables. `market` counts them at `mw`."""
    charge, slope = market.congestion(site.factors)
    step = (market.prices()[0] - charge) / (_SITE_DAMPING * market.weight + slope)
    return fenced(between(mw + step, 0, spread(site.curtailable_mw, mw)))


def store_step(store: Stores, old: Stored, market: Market) -> Stored:
    """Some steps towards a store's best powers and levels. `market` counts it at `old`."""
    congestion, slope = market.congestion(store.factors)
    price, weight = fenced(
        (market.prices()[0] - congestion, _STORE_DAMPING * market.weight + slope)
    )
    # A step carries a change one hour further. A long duration needs more, smaller steps.
    steps = jnp.clip(_STEPS_PER_HOUR * store.duration_h, *_STEPS).astype(jnp.int32)
    stiff = market.weight * _SHORT_H / jnp.maximum(store.duration_h, _SHORT_H)
    kept = store.efficiency
    low, high = spread(store.least_mwh, price), spread(store.most_mwh, price)
    an_hour = len(price) // len(store.least_mwh)

    def step(_: Array, state: Stored) -> Stored:
        charge, discharge, level, value = state
        rise = fenced(level - jnp.roll(level, an_hour))

        def pulls(charge: Array, discharge: Array) -> tuple[Array, Array]:
            """The market's price and the store's own, with the penalties' shares."""
            own = value + stiff * (rise - kept * charge + discharge)
            return price - weight * (discharge - charge - old.mw), own

        offered, own = pulls(charge, discharge)
        discharge = between(discharge + (offered - own) / (weight + stiff), 0, store.power_mw)
        offered, own = pulls(charge, discharge)
        charge = between(charge + (kept * own - offered) / (weight + stiff), 0, store.charge_mw)
        charge, discharge = fenced((charge, discharge))
        own = fenced(pulls(charge, discharge)[1])
        level = fenced(between(level + (jnp.roll(own, -an_hour) - own) / (4 * stiff), low, high))
        value += stiff * (level - jnp.roll(level, an_hour) - kept * charge + discharge)
        return Stored(charge, discharge, level, value)

    return lax.fori_loop(int32(0), steps, step, old)


def narrowed(stores: Stores, margin_mw: Array) -> Stores:
    """The stores with a safety margin on their power, and on both limits of their level."""
    energy_mwh = margin_mw * jnp.maximum(stores.duration_h, 1)[:, None]
    inset = jnp.minimum(energy_mwh, (stores.most_mwh - stores.least_mwh) / 2)
    return stores._replace(
        power_mw=jnp.maximum(stores.power_mw - margin_mw, 0),
        charge_mw=jnp.maximum(stores.charge_mw - margin_mw, 0),
        least_mwh=stores.least_mwh + inset,
        most_mwh=stores.most_mwh - inset,
    )


def store_output(store: Stores, near: Stored) -> Array:
    """Powers that keep a store's rules exactly, close to a state of shape (hours, particles)."""
    last, kept = near.level_mwh[-1], store.efficiency
    most_in, most_out = kept * store.charge_mw, store.power_mw

    def hour(before: Array, given: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        charge, level, hours_left = given
        level = jnp.clip(level, last - hours_left * most_in, last + hours_left * most_out)
        rise = jnp.clip(level - before, -most_out, most_in)
        charge = jnp.clip(charge, rise / kept, (rise + most_out) / kept)
        return before + rise, (kept - 1) * charge - rise

    hours_left = jnp.arange(len(near.level_mwh), dtype=last.dtype)[::-1]
    return lax.scan(hour, last, (near.charge_mw, near.level_mwh, hours_left))[1]
