"""A unit schedule as text, JSON and tables."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxpso._engine.problem.base import Check
from jaxpso._text import counted
from jaxpso.cases import Reading, read_schedule
from jaxpso.cli._report import Report, Table
from jaxpso.cli._text import table
from jaxpso.problems.commitment import Dispatch, Flows, UnitCommitment

_UNITS_BESIDE_HOURS = 12  # a larger fleet gets a table of units, apart from the table of hours
_HOURS_SHOWN, _UNITS_SHOWN = 168, 100  # a larger fleet is shown only as totals
_LINES_SHOWN, _BUSES_SHOWN = 20, 10
_REST = "(see --out or --json)"


def _megawatts(value: float) -> str:
    return f"{round(round(value, 6), 1) + 0.0:,.1f}".removesuffix(".0")


def _bits(row: np.ndarray) -> str:
    return "".join(map(str, row.astype(int)))


def _tidy(values: np.ndarray) -> np.ndarray:
    """Round away floating-point noise, so that a unit at its limit shows exactly that limit."""
    return values.round(9) + 0.0


def _price(value: float) -> str:
    value = round(value, 4) + 0.0
    return f"{value:,.{4 if 0 < abs(value) < 1 else 2}f}"  # some cases price in thousands


def _bus_prices(buses: Sequence[Any], prices: np.ndarray) -> str:
    order, title = np.argsort(-_tidy(prices.mean(axis=1)), kind="stable"), "Prices by bus"
    if len(order) > _BUSES_SHOWN:
        order = np.delete(order, slice(_BUSES_SHOWN // 2, -_BUSES_SHOWN // 2))
        title = f"Prices at the dearest and the cheapest of {len(prices):,} buses {_REST}"
    rows = [
        (buses[bus], *(_price(figure(prices[bus])) for figure in (np.mean, min, max)))
        for bus in order
    ]
    return f"{title}\n{table(('bus', 'mean', 'lowest', 'highest'), rows)}"


class CommitmentReport(Report):
    problem: UnitCommitment
    plot = "jaxpso.cli._commitment_plot:draw_schedule"
    figure_size = (9.0, 7.0)

    def title(self) -> str:
        (units, hours), peak = self.problem.shape, _megawatts(self.problem.demand_mw.max())
        case, sizes = self.problem, [counted(units, "unit")]
        if case.storage:
            sizes.append(counted(len(case.storage.names), "store"))
        if case.network:
            sizes.append(counted(len(case.network.buses), "bus", "buses"))
        length = f" of {60 * case.period_h:g} minutes" * (case.period_h != 1)
        sizes.append(counted(hours, self._period) + length)
        return f"{case.name}: {', '.join(sizes)}, peak demand {peak} MW"

    @property
    def _period(self) -> str:
        return "hour" if self.problem.period_h == 1 else "period"

    def _energy(self, mw: np.ndarray) -> str:
        return _megawatts(mw.sum() * self.problem.period_h)

    def _line_ends(self) -> list[list[Any]]:
        network = self.problem.network
        assert network is not None
        return [[network.buses[end] for end in line] for line in network.lines.tolist()]

    def text(self, position: np.ndarray) -> str:
        dispatch, (units, hours) = self.problem.dispatch(position), self.problem.shape
        parts = [self._by_hour(position, dispatch)]
        if units > _UNITS_BESIDE_HOURS:
            describe = self._by_unit if units <= _UNITS_SHOWN else self._by_duty
            parts.insert(0, describe(position, dispatch))
        if hours > _HOURS_SHOWN:
            parts[-1] += f"\nand {counted(hours - _HOURS_SHOWN, 'more ' + self._period)} {_REST}"
        if storage := self.problem.storage:
            parts.append(self._by_store(storage.names, position))
        if network := self.problem.network:
            flows = self.problem.flows(position)
            parts.append(self._by_line(network.rating_mw, flows))
            parts.append(_bus_prices(network.buses, flows.bus_price))
        if renewables := self._renewables(position):
            used, curtailed = map(self._energy, renewables.values())
            parts.append(f"renewables: {used} MWh used, {curtailed} MWh curtailed")
        costs = f"fuel {dispatch.fuel_cost.sum():,.2f} + start-up {dispatch.start_cost.sum():,.2f}"
        if self.problem.shutdown_cost.any():
            costs += f" + shutdown {dispatch.shutdown_cost.sum():,.2f}"
        return "\n\n".join([*parts, f"{costs} = {dispatch.cost:,.2f}"])

    def _renewables(self, position: np.ndarray) -> dict[str, np.ndarray]:
        """The renewable power used and curtailed in each hour; empty if the case has none."""
        used, curtailed = map(_tidy, self.problem.renewables(position))
        return {"renewable_mw": used, "curtailed_mw": curtailed} if (used + curtailed).any() else {}

    def _by_hour(self, position: np.ndarray, dispatch: Dispatch) -> str:
        """The table of hours, laid out like Table 3 of Liu et al."""
        case, shown = self.problem, slice(_HOURS_SHOWN)
        money = {"fuel": dispatch.fuel_cost, "start-up": dispatch.start_cost}
        if case.shutdown_cost.any():
            money["shutdown"] = dispatch.shutdown_cost
        powers = self._renewables(position)
        others = ", renewables" * bool(powers) + ", storage" * bool(case.storage)
        legend = f"Demand{others} and reserve in MW; price per MWh"
        if case.storage:
            stores = case.stores(position)
            powers["storage"] = (stores.discharge_mw - stores.charge_mw).sum(axis=0)
        columns: list[list[Any]] = [
            [self._period, *case.hours[shown]],
            ["demand", *map(_megawatts, case.demand_mw[shown])],
            *(
                [name.removesuffix("_mw"), *map(_megawatts, mw[shown])]
                for name, mw in powers.items()
            ),
            *([name, *map(self.amount, costs[shown])] for name, costs in money.items()),
            ["reserve", *map(_megawatts, dispatch.reserve_mw[shown])],
            ["price", *map(_price, dispatch.price[shown])],
        ]
        if len(case.units) > _UNITS_BESIDE_HOURS:
            columns.append(["units on", *position.sum(axis=0)[shown]])
        else:
            legend += "; under each unit's name, its output in MW"
            columns.append(["status", *map(_bits, position.T[shown])])
            for name, on, output in zip(case.units, position, dispatch.output_mw, strict=True):
                cells = zip(on[shown], output[shown], strict=True)
                columns.append([name, *(_megawatts(mw) if bit else "-" for bit, mw in cells)])
        header, *rows = zip(*columns, strict=True)
        return f"{legend}\n{table(header, rows)}"

    def _by_unit(self, position: np.ndarray, dispatch: Dispatch) -> str:
        rows = [
            (name, _bits(on[:_HOURS_SHOWN]), self._energy(mw))
            for name, on, mw in zip(self.problem.units, position, dispatch.output_mw, strict=True)
        ]
        text = table(("unit", f"status by {self._period}", "MWh"), rows, left=(1,))
        return f"{text}\nFor each unit's MW by hour, use --out or --json."

    def _by_duty(self, position: np.ndarray, dispatch: Dispatch) -> str:
        case, on = self.problem, position == 1
        starts = (on & ~np.column_stack([case.initial_h > 0, on[:, :-1]])).sum(axis=1)
        always, never = on.all(axis=1), ~on.any(axis=1)
        duties = {"in every hour": always, "in some hours": ~always & ~never, "never": never}
        rows = [
            (
                duty,
                f"{chosen.sum():,}",
                _megawatts(case.max_mw[chosen].sum()),
                self._energy(dispatch.output_mw[chosen]),
                f"{starts[chosen].sum():,}",
            )
            for duty, chosen in duties.items()
        ]
        text = table(("running", "units", "capacity, MW", "MWh", "starts"), rows, left=(0,))
        return f"{text}\nFor each unit's status and MW by hour, use --out or --json."

    def _by_store(self, names: Sequence[Any], position: np.ndarray) -> str:
        rows = [
            (name, *map(self._energy, (taken, given)), *map(_megawatts, (level[-1], level.max())))
            for name, taken, given, level in zip(names, *self.problem.stores(position), strict=True)
        ]
        header = "store", "taken", "given", "first and last level", "highest level"
        return f"Stores, in MWh\n{table(header, rows)}"

    def _by_line(self, rating_mw: np.ndarray, flows: Flows) -> str:
        names = self._line_ends()
        if not (lines := flows.binding_lines.tolist()):
            return "No line is at its rating. For the flows, use --out or --json."
        rows = [
            (
                "-".join(map(str, names[line])),
                _megawatts(rating_mw[line]),
                _megawatts(np.abs(flows.flow_mw[line]).max()),
                flows.binding[line].sum(),
                _price(flows.line_price[line].max()),
            )
            for line in lines[:_LINES_SHOWN]
        ]
        header = "line", "rating, MW", "peak, MW", f"{self._period}s at it", "highest price"
        more = f"\nand {len(lines) - len(rows):,} more {_REST}" * (len(lines) > len(rows))
        return f"Lines at their ratings\n{table(header, rows)}{more}"

    def fields(self, position: np.ndarray) -> dict[str, Any]:
        case = self.problem
        found: dict[str, Any] = {"units": case.units, "hours": case.hours}
        found |= {"period_h": case.period_h, "schedule": position.astype(int)}
        arrays = case.dispatch(position)._asdict() | self._renewables(position)
        if case.storage:
            found["stores"] = case.storage.names
            arrays |= case.stores(position)._asdict()
        if case.network:
            flows = case.flows(position)
            found |= {"buses": case.network.buses, "lines": self._line_ends()}
            found |= {"rating_mw": case.network.rating_mw, "binding_lines": flows.binding_lines}
            arrays |= {n: getattr(flows, n) for n in ("flow_mw", "line_price", "bus_price")}
        return found | {name: _tidy(values) for name, values in arrays.items()}

    def tables(self, position: np.ndarray) -> dict[str, Table]:
        case, hourly = self.problem, self.problem.dispatch(position)._asdict()
        output = _tidy(hourly.pop("output_mw"))
        hourly |= self._renewables(position)

        def by_hour(matrix: np.ndarray, labels: dict[str, Any]) -> Table:
            rows = zip(matrix.tolist(), *labels.values(), strict=True)
            return (*labels, *case.hours), [(*names, *row) for row, *names in rows]

        costs = zip(case.hours, case.demand_mw, *map(_tidy, hourly.values()), strict=True)
        found = {
            "schedule": by_hour(position.astype(int), {"unit": case.units}),
            "output_mw": by_hour(output, {"unit": case.units}),
            "hourly_costs": (("hour", "demand_mw", *hourly), list(costs)),
        }
        if case.storage:
            for name, matrix in case.stores(position)._asdict().items():
                found[name] = by_hour(_tidy(matrix), {"store": case.storage.names})
        if network := case.network:
            flows, ends = case.flows(position), self._line_ends()
            lines = {"from": [a for a, _ in ends], "to": [b for _, b in ends]}
            rated = lines | {"rating_mw": network.rating_mw}
            found["flow_mw"] = by_hour(_tidy(flows.flow_mw), rated)
            found["line_price"] = by_hour(_tidy(flows.line_price), lines)
            found["bus_price"] = by_hour(_tidy(flows.bus_price), {"bus": network.buses})
        return found

    def read(self, answer: str, reading: Reading) -> tuple[np.ndarray, Check]:
        on, notes = read_schedule(answer, self.problem.units, len(self.problem.hours), reading)
        self.notes.extend(notes)
        return on, self.problem.check(on)
