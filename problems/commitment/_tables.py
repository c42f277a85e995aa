"""A case of the basic model, as the arrays that the compiled search reads.

At a price λ a running unit gives clip((λ - b) / 2c, min, max), which is linear between the 2N
prices at which some unit meets a limit. Outputs at those *breakpoints* are therefore a fixed table,
and one interpolation in `on @ table` is an exact dispatch.
"""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso.extend import validate
from jaxpso.problems.commitment._details import TOLERANCE_MW, array_module

if TYPE_CHECKING:
    from jaxpso.problems.commitment._model import UnitCommitment

MAX_BREAKPOINTS = 1024  # beyond it the table is thinned, so that its size is linear in the units


class Fleet(NamedTuple):
    """Arrays of shape (units,).

    Limits are whole steps of `Tables.step_mw`, a power of ten, so that their sums are exact and an
    hour with just enough reserve is feasible.
    """

    least: Any
    capacity: Any
    min_up_h: Any
    min_down_h: Any
    initial_h: Any
    must_run: Any
    start_fixed: Any  # the part of every start
    start_cold: Any  # the extra after `cold_after_h`
    cold_after_h: Any
    start_cooling: Any
    cooling_rate: Any  # per hour
    shutdown_cost: Any
    merit: Any  # the units by full-load cost per MWh, cheapest first
    kind: Any  # the first of the units identical to this one
    place: Any  # its place among the units sorted by kind


class Tables(NamedTuple):
    """A mean price is subtracted from prices and fuel costs, to keep float32 sums small."""

    fleet: Fleet
    price: Any  # (breakpoints,), rising
    last: Any  # (): the last breakpoint; those after it repeat it
    output_mw: Any  # (units, breakpoints)
    fuel: Any  # (units, breakpoints): cost of an hour at that output
    baseline: Any  # (): the mean price times all demand
    demand_mw: Any  # (hours,)
    demand: Any  # (hours,) in steps
    needed: Any  # (hours,) in steps: demand plus reserve
    step_mw: Any  # ()
    typical_cost: Any  # (): the cost of running one unit for an hour more than needed
    typical_mw: Any  # (): a unit's capacity

    @property
    def shape(self) -> tuple[int, int]:
        return self.output_mw.shape[-2], self.demand_mw.shape[-1]


def _breakpoints(xp: Any, case: "UnitCommitment") -> tuple[Any, Any, Any]:
    """Prices, the index of the last, and outputs. A linear unit's price comes twice: min, max."""
    units = len(case.units)
    low = case.cost_linear + 2 * case.cost_quadratic * case.min_mw
    high = case.cost_linear + 2 * case.cost_quadratic * case.max_mw
    price, upper = xp.concatenate([low, high]), xp.arange(2 * units) >= units
    order = xp.argsort(price, stable=True)
    price, upper = price[order], upper[order]
    repeat = xp.concatenate([xp.zeros(1, bool), (xp.diff(price) == 0) & (upper[1:] == upper[:-1])])
    count, size = 2 * units - repeat.sum(), min(2 * units, MAX_BREAKPOINTS)
    last = xp.minimum(count, size) - 1
    chosen = xp.argsort(repeat, stable=True)[
        xp.minimum(xp.arange(size), last) * (count - 1) // last
    ]
    price, upper = price[chosen], upper[chosen]

    above, width = price[None] - low[:, None], (high - low)[:, None]
    jumped = (above > 0) | ((above == 0) & upper[None])
    share = xp.where(width > 0, xp.clip(above, 0, width) / xp.where(width > 0, width, 1), jumped)
    return price, last, case.min_mw[:, None] + share * (case.max_mw - case.min_mw)[:, None]


def kinds(xp: Any, columns: list[Any]) -> Any:
    """For each unit, the first with the same value in every column."""
    rows = xp.stack(columns, axis=1)
    _, first, inverse = xp.unique(
        rows, True, True, axis=0, **({} if xp is np else {"size": len(rows)})
    )
    return first[inverse.ravel()]


def _steps(xp: Any, mw: Any, step_mw: Any, up: bool, slack_mw: float = 0.0) -> Any:
    """`mw` in whole steps, rounded to the safe side unless only rounding error is left over."""
    slack = slack_mw + 4 * xp.finfo(mw.dtype).eps * mw
    steps = xp.ceil((mw - slack) / step_mw) if up else xp.floor((mw + slack) / step_mw)
    return xp.clip(steps, 0, 2**30).astype(np.int32)


def _build(case: "UnitCommitment") -> Tables:
    columns = case._unit_columns()
    xp, hourly = array_module(columns), array_module(case)
    price, last, output = _breakpoints(xp, case)

    def fuel(mw: Any) -> Any:
        rate = case.cost_linear[:, None] + case.cost_quadratic[:, None] * mw
        return case.cost_fixed[:, None] + rate * mw

    total_mw = xp.maximum(case.max_mw.sum(), 1e-6)
    full_load = fuel(case.max_mw[:, None])[:, 0]
    mean_price = full_load.sum() / total_mw
    step_mw = 10.0 ** xp.ceil(xp.log10(total_mw / 2**29))  # two totals then fit an int32
    start = case.start_fixed + case.start_hot
    idling = (  # only a scale for the temperature; the shares were found by trial
        xp.abs(case.cost_fixed)
        + 0.1 * (start + case.start_cooling + case.shutdown_cost)
        + 0.02 * xp.abs(full_load)
    )
    kind = kinds(xp, list(columns.values()))
    fleet = Fleet(
        least=_steps(xp, case.min_mw, step_mw, up=True),
        capacity=_steps(xp, case.max_mw, step_mw, up=False),
        min_up_h=xp.maximum(case.min_up_h, 1),
        min_down_h=xp.maximum(case.min_down_h, 1),
        initial_h=case.initial_h,
        must_run=case.must_run,
        start_fixed=start,
        start_cold=case.start_cold - case.start_hot,
        cold_after_h=case.cold_after_h,
        start_cooling=case.start_cooling,
        cooling_rate=1 / xp.maximum(case.start_tau_h, 1e-6),
        shutdown_cost=case.shutdown_cost,
        merit=xp.argsort(full_load / xp.maximum(case.max_mw, 1e-9), stable=True),
        kind=kind,
        place=xp.argsort(xp.argsort(kind, stable=True)),
    )
    demand_mw, needed_mw = hourly.asarray(case.demand_mw), case.demand_mw + case.reserve_mw
    needed = _steps(hourly, hourly.asarray(needed_mw), step_mw, True, TOLERANCE_MW / 2)
    # Rounding must not put an hour that needs every unit out of reach.
    reachable = needed_mw <= total_mw + TOLERANCE_MW
    return Tables(
        fleet=fleet,
        price=price - mean_price,
        last=last,
        output_mw=output,
        fuel=fuel(output) - mean_price * output,
        baseline=mean_price * demand_mw.sum(),
        demand_mw=demand_mw,
        demand=_steps(hourly, demand_mw, step_mw, False, TOLERANCE_MW / 2),
        needed=hourly.where(reachable, hourly.minimum(needed, fleet.capacity.sum()), needed),
        step_mw=step_mw,
        typical_cost=xp.maximum(xp.median(idling), 1e-3 * idling.mean() + 1e-9),
        typical_mw=xp.maximum(xp.median(case.max_mw), 1e-3 * total_mw / len(start)),
    )


def in_numpy(tree: Any) -> Any:
    """A copy of `tree` in which every leaf that is not traced is a NumPy array."""
    return jax.tree.map(lambda leaf: leaf if validate.is_traced(leaf) else np.asarray(leaf), tree)


def in_jax_precision(array: Any) -> Any:
    array = in_numpy(array)
    return array.astype({"f": jnp.result_type(float), "b": bool}.get(array.dtype.kind, np.int32))


def tables_of(case: "UnitCommitment") -> Tables:
    """Build the tables in float64 NumPy where the case is not traced, then cast them for JAX."""
    with jax.numpy_dtype_promotion("standard"):
        concrete = in_numpy(case)
        if array_module(case) is np:
            # Capacity that no hour can use would only coarsen the steps and the float32 costs.
            ample_mw = 10 * (concrete.demand_mw + concrete.reserve_mw).max() or np.inf
            concrete.min_mw, concrete.max_mw = np.minimum([case.min_mw, case.max_mw], ample_mw)
        return jax.tree.map(in_jax_precision, _build(concrete))
