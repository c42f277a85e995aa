"""pandapower networks, in memory or as JSON, without importing pandapower.

powerio is not used for them: it drops switches, three-winding transformers and impedances.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from jaxpso._errors import InputError
from jaxpso._text import counted, printable, quoted
from jaxpso.cases._files import parse_json
from jaxpso.cases._grids._equipment import Branch, Equipment, Generator, Load, star_of
from jaxpso.cases._reading import column_option
from jaxpso.cases._tables._body import is_clean
from jaxpso.cases._tables._sheet import as_cell, is_frame
from jaxpso.problems.grid import BusName, as_name


def is_pandapower(value: object) -> bool:
    if not isinstance(value, Mapping):
        return False
    tables = {"bus", "line", "trafo", "ext_grid"}
    return value.get("_class") == "pandapowerNet" or tables <= set(value)


class _Element:
    """One row of one of the network's tables."""

    def __init__(self, where: str, index: Any, values: dict[str, Any]) -> None:
        self.where, self.index, self.values = where, index, values

    def __call__(self, column: str, default: float | None = None) -> float:
        cell = as_cell(self.values.get(column))
        if cell == "" and default is not None:
            return default
        if isinstance(cell, str):
            raise InputError(f"{self.where}: {column} is {quoted(cell) if cell else 'missing'}")
        return cell

    @property
    def on(self) -> bool:
        return bool(self("in_service", 1))


class _Network:
    def __init__(self, net: Mapping[str, Any], source: str, names: str | None) -> None:
        self.net, self.source = net, source
        self.base_mva = _Element(source, None, dict(net))("sn_mva", 1.0)
        self.buses = {bus.index: bus for bus in self.table("bus")}
        labels = [as_name(as_cell(bus.values.get("name"))) for bus in self.buses.values()]
        usable = "" not in labels and len(set(labels)) == len(labels) and all(map(is_clean, labels))
        if names == "name" and not usable:
            raise InputError(f"{source}: not every bus has a name of its own")
        by_name = usable and names != "index"
        self.names = dict(
            zip(self.buses, labels if by_name else map(as_name, self.buses), strict=True)
        )
        self.found = Equipment(source, buses=list(self.names.values()))
        self.found.dead = {self.names[bus.index] for bus in self.buses.values() if not bus.on}
        if by_name and labels != list(self.buses):
            option = column_option(bus="index")
            self.found.notes.append(f"buses go by their names; {option} for their indices")
        elif not usable:
            self.found.notes.append("buses go by their indices, as not each has a name of its own")

    def table(self, name: str) -> list[_Element]:
        data = self.net.get(name)
        if data is None:
            return []
        if is_frame(data):
            columns, index, rows = list(data.columns), list(data.index), data.to_numpy(object)
        else:
            split = data["_object"]
            split = parse_json(split, f"{self.source}, {name}") if isinstance(split, str) else split
            columns, index, rows = split["columns"], split["index"], split["data"]
        return [
            _Element(
                f"{self.source}, {name} {printable(i)}", i, dict(zip(columns, row, strict=True))
            )
            for i, row in zip(index, rows, strict=True)
        ]

    def bus(self, element: _Element, column: str = "bus") -> BusName:
        if element(column) not in self.names:
            raise InputError(f"{element.where}: {column} {element(column)} is not in the bus table")
        return self.names[element(column)]

    def kv(self, element: _Element, column: str) -> float:
        self.bus(element, column)
        return self.buses[element(column)]("vn_kv")

    def read_branches(self) -> None:
        add, base = self.found.branches.append, self.base_mva
        switches = self.table("switch")
        opened = {(s.values["et"], s("element"), s("bus")) for s in switches if not s("closed")}

        def on(kind: str, element: _Element, *ends: str) -> bool:
            return element.on and not any((kind, element.index, element(e)) in opened for e in ends)

        def ends(element: _Element, *columns: str) -> tuple[BusName, BusName]:
            return self.bus(element, columns[0]), self.bus(element, columns[1])

        for line in self.table("line"):
            kv, count = self.kv(line, "from_bus"), line("parallel", 1)
            x = line("x_ohm_per_km") * line("length_km") / count * base / kv**2
            mw = math.sqrt(3) * kv * line("max_i_ka", 0) * _usable_share(line) * count
            add(
                Branch(
                    *ends(line, "from_bus", "to_bus"), x, mw, on("l", line, "from_bus", "to_bus")
                )
            )
        for unit in self.table("trafo"):
            count, mva = unit("parallel", 1), unit("sn_mva")
            x = _reactance(unit, "") * base / mva / count
            for side in ("hv", "lv"):  # referred to the low side, then times the off-nominal ratio
                x *= unit(f"vn_{side}_kv") * _tap(unit, side) / self.kv(unit, f"{side}_bus")
            mw = mva * _usable_share(unit) * count
            add(Branch(*ends(unit, "hv_bus", "lv_bus"), x, mw, on("t", unit, "hv_bus", "lv_bus")))
        for unit in self.table("trafo3w"):
            sides = ("hv", "mv", "lv")
            mvas = [unit(f"sn_{side}_mva") for side in sides]
            pairs = [
                _reactance(unit, f"_{s}") * base / min(mvas[i], mvas[i - 2])
                for i, s in enumerate(sides)
            ]
            self.found.add_three_winding([
                Branch(self.bus(unit, f"{side}_bus"), "", x, mva, on("t3", unit, f"{side}_bus"))
                for side, x, mva in zip(sides, star_of(*pairs), mvas, strict=True)
            ])  # fmt: skip
        for link in self.table("impedance"):
            x = link("xft_pu") * base / link("sn_mva")
            add(Branch(*ends(link, "from_bus", "to_bus"), x, 0.0, link.on))
        for link in self.table("tcsc"):  # its reactance is a result of the power flow
            add(Branch(*ends(link, "from_bus", "to_bus"), in_service=link.on))
        couplers = [s for s in switches if s.values["et"] == "b" and s("closed")]
        for switch in couplers:
            add(Branch(*ends(switch, "bus", "element"), 0.0))
        if couplers:
            count_ = counted(len(couplers), "closed switch", "closed switches")
            self.found.notes.append(f"{count_} between buses taken as lines without reactance")
        self.found.note_phase_shifts(
            sum(unit.on and unit("shift_degree", 0) % 30 != 0 for unit in self.table("trafo"))
        )

    def read_injections(self) -> None:
        loads, units = self.found.loads, self.found.generators

        def power(element: _Element, *columns: str) -> float:
            return sum(element(column, 0) for column in columns) * element("scaling", 1)

        def phases(kind: str, unit: str) -> list[str]:
            return [f"{kind}_{phase}_{unit}" for phase in "abc"]

        for name, mw, mvar in (
            ("load", ["p_mw"], ["q_mvar"]),
            ("storage", ["p_mw"], ["q_mvar"]),
            ("asymmetric_load", phases("p", "mw"), phases("q", "mvar")),
            ("ward", ["ps_mw", "pz_mw"], ["qs_mvar", "qz_mvar"]),
            ("xward", ["ps_mw", "pz_mw"], ["qs_mvar", "qz_mvar"]),
        ):
            for item in self.table(name):
                item(mw[0])  # a missing power is an error, not 0
                loads.append(Load(self.bus(item), power(item, *mw), power(item, *mvar), item.on))
        for motor in self.table("motor"):
            share = motor("loading_percent", 100) / motor("efficiency_percent", 100)
            loads.append(Load(self.bus(motor), power(motor, "pn_mech_mw") * share, 0, motor.on))
        for name, mw in (
            ("gen", ["p_mw"]),
            ("sgen", ["p_mw"]),
            ("asymmetric_sgen", phases("p", "mw")),
        ):
            for unit in self.table(name):
                most = unit("max_p_mw", math.nan if name == "gen" else power(unit, *mw))
                units.append(Generator(self.bus(unit), power(unit, *mw), most, unit.on))
        self._read_external_grids()
        for name in ("storage", "xward", "svc", "ssc"):
            self.found.injecting.update(self.bus(item) for item in self.table(name) if item.on)
        terminals = [
            ("dcline", "from_bus"),
            ("dcline", "to_bus"),
            ("vsc", "bus"),
            ("vsc_stacked", "bus"),
            ("vsc_bipolar", "bus"),
        ]
        self.found.add_dc_terminals(
            [self.bus(item, end) for name, end in terminals for item in self.table(name) if item.on]
        )

    def _read_external_grids(self) -> None:
        """An external grid has no schedule: it supplies what the others leave."""
        found, grids = self.found, [grid for grid in self.table("ext_grid") if grid.on]

        def total(items: list[Load] | list[Generator]) -> float:
            return sum(x.mw for x in items if x.in_service and x.bus not in found.dead)

        if len(grids) == 1:
            supplied = {grids[0].index: total(found.loads) - total(found.generators)}
        else:
            supplied = {row.index: row("p_mw", 0) for row in self.table("res_ext_grid")}
        for grid in grids:
            mw = supplied.get(grid.index, 0.0)
            found.generators.append(Generator(self.bus(grid), mw, grid("max_p_mw", math.inf)))
        if len(grids) == 1:
            found.notes.append(f"the external grid is scheduled at {mw:.6g} MW, the balance")
        elif grids:
            basis = "the saved power flow" if supplied else "0 MW, as no power flow is saved"
            found.notes.append(f"the {len(grids)} external grids are scheduled at {basis}")


def _usable_share(element: _Element) -> float:
    return element("df", 1) * element("max_loading_percent", 100) / 100


def _reactance(unit: _Element, side: str) -> float:
    z, r = unit(f"vk{side}_percent") / 100, unit(f"vkr{side}_percent", 0) / 100
    return math.copysign(math.sqrt(max(z * z - r * r, 0)), z)


def _tap(unit: _Element, side: str) -> float:
    kind = as_cell(unit.values.get("tap_changer_type", "Ratio"))
    if as_cell(unit.values.get("tap_side")) != side or kind in ("", "Ideal"):
        return 1.0
    steps = unit("tap_pos", unit("tap_neutral", 0)) - unit("tap_neutral", 0)
    return 1 + steps * unit("tap_step_percent", 0) / 100


def from_pandapower(net: Mapping[str, Any], source: str, names: str | None) -> Equipment:
    """`names` is "name" or "index" if the user has chosen what buses are called by."""
    try:
        net = net.get("_object", net)
        network = _Network(parse_json(net, source) if isinstance(net, str) else net, source, names)
        network.read_branches()
        network.read_injections()
    except InputError:
        raise
    except ArithmeticError:
        raise InputError(f"{source}: a rated voltage, rated power or circuit count is 0") from None
    except (AttributeError, KeyError, TypeError, ValueError):
        raise InputError(
            f"{source}: this is not laid out as pandapower.to_json writes it"
        ) from None
    return network.found
