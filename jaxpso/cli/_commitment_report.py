"""A unit schedule as text, JSON and tables."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpso._engine.problem.base import Check
from jaxpso.cases import Reading, read_schedule
from jaxpso.cli._report import Report, Table
from jaxpso.cli._text import counted, table
from jaxpso.problems.commitment import Dispatch, UnitCommitment

if TYPE_CHECKING:
    from matplotlib.figure import SubFigure

_UNITS_BESIDE_HOURS = 12  # more get a table of their own
_HOURS_SHOWN, _UNITS_SHOWN = 168, 100  # more units are only counted
_REST = "(see --out or --json)"


def _megawatts(value: float) -> str:
    return f"{round(value, 1) + 0.0:,.1f}".removesuffix(".0")


def _bits(row: np.ndarray) -> str:
    return "".join(map(str, row.astype(int)))


def _tidy(values: np.ndarray) -> np.ndarray:
    """Without the last digits' noise, so that a unit at its limit shows that limit."""
    return values.round(9) + 0.0


class CommitmentReport(Report):
    problem: UnitCommitment
    figure_size = (9.0, 7.0)

    def title(self) -> str:
        (units, hours), peak = self.problem.shape, _megawatts(self.problem.demand_mw.max())
        size = f"{counted(units, 'unit')}, {counted(hours, 'hour')}, peak demand {peak} MW"
        return f"{self.problem.name}: {size}"

    def text(self, position: np.ndarray) -> str:
        dispatch, (units, hours) = self.problem.dispatch(position), self.problem.shape
        parts = [self._by_hour(position, dispatch)]
        if units > _UNITS_BESIDE_HOURS:
            describe = self._by_unit if units <= _UNITS_SHOWN else self._by_duty
            parts.insert(0, describe(position, dispatch))
        if hours > _HOURS_SHOWN:
            parts[-1] += f"\nand {counted(hours - _HOURS_SHOWN, 'more hour')} {_REST}"
        if renewables := self._renewables(position):
            used, curtailed = (_megawatts(mw.sum()) for mw in renewables.values())
            parts.append(f"renewables: {used} MWh used, {curtailed} MWh curtailed")
        costs = f"fuel {dispatch.fuel_cost.sum():,.2f} + start-up {dispatch.start_cost.sum():,.2f}"
        if self.problem.shutdown_cost.any():
            costs += f" + shutdown {dispatch.shutdown_cost.sum():,.2f}"
        return "\n\n".join([*parts, f"{costs} = {dispatch.cost:,.2f}"])

    def _renewables(self, position: np.ndarray) -> dict[str, np.ndarray]:
        """Nothing for a case without any."""
        used, curtailed = map(_tidy, self.problem.renewables(position))
        return {"renewable_mw": used, "curtailed_mw": curtailed} if (used + curtailed).any() else {}

    def _by_hour(self, position: np.ndarray, dispatch: Dispatch) -> str:
        """Liu et al., Table 3."""
        case, shown = self.problem, slice(_HOURS_SHOWN)
        money = {"fuel": dispatch.fuel_cost, "start-up": dispatch.start_cost}
        if case.shutdown_cost.any():
            money["shutdown"] = dispatch.shutdown_cost
        green = self._renewables(position)
        columns: list[list[Any]] = [
            ["hour", *case.hours[shown]],
            ["demand", *map(_megawatts, case.demand_mw[shown])],
            *(
                [name.removesuffix("_mw"), *map(_megawatts, mw[shown])]
                for name, mw in green.items()
            ),
            *([name, *map(self.amount, costs[shown])] for name, costs in money.items()),
            ["reserve", *map(_megawatts, dispatch.reserve_mw[shown])],
        ]
        legend = f"Demand{', renewables' * bool(green)} and reserve in MW"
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
        names, energy = self.problem.units, dispatch.output_mw.sum(axis=1)
        rows = [
            (names[unit], _bits(position[unit, :_HOURS_SHOWN]), _megawatts(energy[unit]))
            for unit in range(len(names))
        ]
        text = table(("unit", "status by hour", "MWh"), rows, left=(1,))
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
                _megawatts(dispatch.output_mw[chosen].sum()),
                f"{starts[chosen].sum():,}",
            )
            for duty, chosen in duties.items()
        ]
        text = table(("running", "units", "capacity, MW", "MWh", "starts"), rows, left=(0,))
        return f"{text}\nFor each unit's status and MW by hour, use --out or --json."

    def fields(self, position: np.ndarray) -> dict[str, Any]:
        dispatch = self.problem.dispatch(position)
        return {
            "units": self.problem.units,
            "hours": self.problem.hours,
            "schedule": position.astype(int),
            **{name: _tidy(values) for name, values in dispatch._asdict().items()},
            **self._renewables(position),
        }

    def tables(self, position: np.ndarray) -> dict[str, Table]:
        case, hourly = self.problem, self.problem.dispatch(position)._asdict()
        output = _tidy(hourly.pop("output_mw"))
        hourly |= self._renewables(position)

        def by_unit(matrix: np.ndarray) -> Table:
            rows = zip(case.units, matrix.tolist(), strict=True)
            return ("unit", *case.hours), [(name, *row) for name, row in rows]

        costs = zip(case.hours, case.demand_mw, *map(_tidy, hourly.values()), strict=True)
        return {
            "schedule": by_unit(position.astype(int)),
            "output_mw": by_unit(output),
            "hourly_costs": (("hour", "demand_mw", *hourly), list(costs)),
        }

    def draw(self, figure: "SubFigure", position: np.ndarray) -> None:
        from jaxpso.cli._commitment_plot import draw_schedule

        draw_schedule(figure, self.problem, position)

    def read(self, answer: str, reading: Reading) -> tuple[np.ndarray, Check]:
        on, notes = read_schedule(answer, self.problem.units, len(self.problem.hours), reading)
        self.notes.extend(notes)
        return on, self.problem.check(on)
