"""Stores of energy, such as batteries and pumped hydro."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxpso import InputError
from jaxpso.problems._columns import Rows

if TYPE_CHECKING:
    from jaxpso.problems.commitment._model import UnitCommitment

_FIELDS = "power_mw", "energy_mwh", "efficiency", "charge_mw", "initial_mwh", "bus"


class Stores(NamedTuple):
    """A case's stores. The arrays have shape (stores,)."""

    names: tuple[int | str, ...]
    power_mw: np.ndarray  # the greatest discharge
    charge_mw: np.ndarray  # the greatest charge
    energy_mwh: np.ndarray
    efficiency: np.ndarray  # of the round trip, applied on charging
    initial_mwh: np.ndarray  # also the final level; NaN if the dispatch may choose it


def stores_of(case: "UnitCommitment") -> Stores:
    """The case's stores, as empty arrays if it has none."""
    return case.storage or Stores((), *np.zeros((5, 0)))


def usable_mw(case: "UnitCommitment") -> np.ndarray:
    """The most that the plants can give together in each hour."""
    return case.demand_mw + stores_of(case).charge_mw.sum()


def level_limits(stores: Stores, hours: int) -> tuple[np.ndarray, np.ndarray]:
    """The least and most level after each hour, (stores, hours). The last is the initial level."""
    fixed = np.where(np.arange(hours) == hours - 1, stores.initial_mwh[:, None], np.nan)
    return np.fmax(fixed, 0), np.fmin(fixed, stores.energy_mwh[:, None])


def checked_stores(storage: Mapping[Any, Mapping[str, Any]]) -> Stores:
    """Check the argument `storage` of `UnitCommitment`, and turn it into arrays."""
    if not isinstance(storage, Mapping) or not all(
        isinstance(s, Mapping) for s in storage.values()
    ):
        raise InputError("storage must map each store's name to its power_mw, energy_mwh, ...")
    given = list(storage.values())
    rows = Rows("store", list(storage), "storage", [0] * len(given))
    unknown = [sorted(map(repr, store.keys() - _FIELDS)) for store in given]
    rows.refuse(
        np.array(list(map(bool, unknown))),
        lambda i: f"{unknown[i][0]} is not one of {', '.join(_FIELDS)}",
    )
    for name in _FIELDS[:2]:
        missing = np.array([name not in store for store in given])
        rows.refuse(missing, lambda _, name=name: f"{name} is missing")

    def column(name: str, default: Any) -> np.ndarray:
        values = Rows.array(name, [store.get(name) for store in given])
        return rows.numbers(name, np.where(np.isnan(values), default, values), 0)

    power_mw, energy_mwh = column("power_mw", np.nan), column("energy_mwh", np.nan)
    efficiency, initial_mwh = column("efficiency", 1), column("initial_mwh", 0)
    rows.refuse(
        (efficiency == 0) | (efficiency > 1),
        lambda i: f"efficiency is {efficiency[i]:g}; it must be above 0 and at most 1, as in 0.85",
    )
    rows.refuse(
        initial_mwh > energy_mwh,
        lambda i: f"initial_mwh ({initial_mwh[i]:g}) is above energy_mwh ({energy_mwh[i]:g})",
    )
    initial_mwh = Rows.array("initial_mwh", [store.get("initial_mwh") for store in given])
    charge_mw = column("charge_mw", power_mw)
    return Stores(rows.names, power_mw, charge_mw, energy_mwh, efficiency, initial_mwh)
