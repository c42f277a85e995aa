"""Read a pandapower network, in memory, as JSON or as a workbook, without pandapower.

powerio is not used, because it drops switches, three-winding transformers and impedances.
"""

import contextlib
import math
import re
from collections.abc import Mapping
from typing import Any

from jaxpso._errors import InputError
from jaxpso._text import counted, printable, quoted
from jaxpso.cases._files import parse_json
from jaxpso.cases._grids._equipment import Branch, Equipment, Generator, Load, star_of
from jaxpso.cases._reading import column_option
from jaxpso.cases._tables._body import is_clean
from jaxpso.cases._tables._exported import has_table
from jaxpso.cases._tables._schema import key
from jaxpso.cases._tables._sheet import Sheet, as_cell, filled, is_frame
from jaxpso.cases._tables._source import Source
from jaxpso.cases._tables._unused import ignored
from jaxpso.problems.grid import BusName, as_name

_HEADERS = ("name", "bus", "inservice", "vnkv", "frombus", "hvbus", "pmw")
_NO_EQUIPMENT = re.compile(
    r"(_|res_).*|.*(std_types|geodata|_cost|characteristics?(_\w+)?|_curve_table)|dtypes|parameters"
    r"|group|measurement|user_pf_options|(bus|line|source|load)_dc|substation|loadcases|profiles"
)


def is_pandapower(value: object) -> bool:
    if not isinstance(value, Mapping):
        return False
    tables = {"bus", "line", "trafo", "ext_grid"}
    return value.get("_class") == "pandapowerNet" or tables <= set(value)


def pandapower_tables(source: Source) -> dict[str, Any] | None:
    """Return the sheets of `pandapower.to_excel`, or the same as CSV files, as a network."""
    lines = has_table(source, "line", "from_bus", "to_bus", "length_km", "x_ohm_per_km")
    branches = lines or has_table(source, "trafo", "hv_bus", "vk_percent")
    if not (branches and has_table(source, "bus", "vn_kv")):
        return None
    sheets = {name: source.peek(title) for name, title in source.titles.items()}
    net: dict[str, Any] = {"_class": "pandapowerNet", **sheets}
    rows = sheets["parameters"].rows if "parameters" in sheets else []
    pairs = [*zip(*rows[:2], strict=False), *(row[:2] for row in rows)]  # across, or down
    net["sn_mva"] = next((pair[-1] for pair in pairs if "sn_mva" in pair[:1]), 1.0)
    return net


def _split_sheet(sheet: Sheet) -> tuple[Any, Any, Any]:
    """Return a sheet's columns, index and rows. Titles may stand above its header."""
    places = [place for place, row in enumerate(sheet.rows) if filled(row)]
    top = max(places[:10], key=lambda i: sum(key(c) in _HEADERS for c in sheet.rows[i]))
    columns = [str(cell).casefold().replace(" ", "_") for cell in sheet.rows[top]]
    places = places[places.index(top) + 1 :]
    rows = [(sheet.rows[place] + [""] * len(columns))[: len(columns)] for place in places]
    if columns[0] not in ("", "index"):
        return columns, range(len(rows)), rows
    index = [as_name(row[0]) for row in rows]
    for place, number in zip(places, index, strict=True):
        if not isinstance(number, int) and "bus" in " ".join([sheet.title, *columns]):
            raise InputError(f"{sheet.where(place)}: the row does not begin with its index")
    return columns, index, rows


class _Element:
    """One row of one of the network's tables."""

    def __init__(self, where: str, index: Any, values: dict[str, Any]) -> None:
        self.where, self.index, self.values = where, index, values

    def __call__(self, column: str, default: float | None = None) -> float:
        cell = as_cell(self.values.get(column))
        if cell == "" and default is not None:
            return default
        if isinstance(cell, str):  # from a CSV file
            with contextlib.suppress(ValueError):
                return float({"true": "1", "false": "0"}.get(cell.casefold(), cell))
            raise InputError(f"{self.where}: {column} is {quoted(cell) if cell else 'missing'}")
        return cell

    @property
    def on(self) -> bool:
        return bool(self("in_service", 1))


class _Network:
    def __init__(self, net: Mapping[str, Any], source: str, names: str | None) -> None:
        self.net, self.source = net, source
        self.read: set[str] = set()
        self.base_mva = _Element(source, None, dict(net))("sn_mva", 1.0)
        self.buses = {bus.index: bus for bus in self.table("bus")}
        labels = [as_name(as_cell(bus.values.get("name"))) for bus in self.buses.values()]
        usable = "" not in labels and len(set(labels)) == len(labels) and all(map(is_clean, labels))
        if names == "name" and not usable:
            raise InputError(f"{source}: not every bus has a name of its own")
        by_name = usable and names != "index"
        shown = labels if by_name else map(as_name, self.buses)
        self.names = dict(zip(self.buses, shown, strict=True))
        self.found = Equipment(source, buses=list(self.names.values()))
        self.found.dead = {self.names[bus.index] for bus in self.buses.values() if not bus.on}
        if by_name and labels != list(self.buses):
            option = column_option(bus="index")
            self.found.notes.append(f"buses go by their names; {option} for their indices")
        elif not usable:
            self.found.notes.append("buses go by their indices, as not each has a name of its own")

    def table(self, name: str) -> list[_Element]:
        data = self.net.get(name)
        self.read.add(name)
        if data is None:
            return []
        if isinstance(data, Sheet):
            columns, index, rows = _split_sheet(data)
        elif is_frame(data):
            columns, index, rows = list(data.columns), list(data.index), data.to_numpy(object)
        else:
            split = data["_object"]
            split = parse_json(split, f"{self.source}, {name}") if isinstance(split, str) else split
            columns, index, rows = split["columns"], split["index"], split["data"]
        records = zip(index, (dict(zip(columns, row, strict=True)) for row in rows), strict=True)
        return [_Element(f"{self.source}, {name} {printable(i)}", i, row) for i, row in records]

    def in_service(self, name: str) -> list[_Element]:
        return [element for element in self.table(name) if element.on]

    def bus(self, element: _Element, column: str = "bus") -> BusName:
        if element(column) not in self.names:
            raise InputError(f"{element.where}: {column} {element(column)} is not in the bus table")
        return self.names[element(column)]

    def kv(self, element: _Element, column: str) -> float:
        self.bus(element, column)
        bus = self.buses[element(column)]
        if kv := bus("vn_kv", 0):
            return kv
        doubt = f"bus {self.names[bus.index]!r} has no rated voltage"
        self.found.power_doubt = self.found.power_doubt or doubt
        return math.nan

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
            closed = on("l", line, "from_bus", "to_bus")
            add(Branch(*ends(line, "from_bus", "to_bus"), x, mw, closed))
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
            ohms = switch("z_ohm", 0) / math.sqrt(5)  # pandapower takes r / x as 2
            x = ohms and ohms * base / self.kv(switch, "bus") ** 2
            add(Branch(*ends(switch, "bus", "element"), x))
        if couplers:
            count_ = counted(len(couplers), "closed switch", "closed switches")
            self.found.notes.append(f"{count_} between buses taken as lines")
        self._note_what_branches_lack()

    def _note_what_branches_lack(self) -> None:
        notes = self.found.notes
        two, three, lines = map(self.in_service, ("trafo", "trafo3w", "line"))
        self.found.note_phase_shifts(sum(map(_shifts_phase, two + three)))
        tapped = sum(bool(_steps(unit)) for unit in three)
        tapped += sum(bool(unit("tap_dependency_table", 0) or _steps(unit, "tap2")) for unit in two)
        if tapped:
            notes.append(ignored(f"how the taps of {counted(tapped, 'transformer')} act", "powers"))
        if count := sum(element("parallel", 1) > 1 for element in lines + two):
            what = f"that the circuits of {counted(count, 'branch', 'branches')} can fail singly"
            notes.append(ignored(what, "circuits"))

    def note_other_tables(self) -> None:
        def has_rows(name: str, data: Any) -> bool:
            table = isinstance(data, Sheet) or is_frame(data)
            table = table or (isinstance(data, Mapping) and data.get("_class") == "DataFrame")
            return table and not _NO_EQUIPMENT.fullmatch(name) and bool(self.table(name))

        others = [n for n, data in self.net.items() if n not in self.read and has_rows(n, data)]
        self.found.note_unread("table", others)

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
        for shunt in self.table("shunt"):
            if mw_ := shunt("p_mw", 0) * shunt("step", 1):
                kv = self.kv(shunt, "bus")
                mw_ *= (kv / shunt("vn_kv", kv)) ** 2
                self.found.shunts.append(Load(self.bus(shunt), mw_, 0, shunt.on))
        slacks = []
        for name in ("gen", "sgen", "asymmetric_sgen"):
            mw = phases("p", "mw") if name == "asymmetric_sgen" else ["p_mw"]
            for unit in self.table(name):
                most = unit("max_p_mw", math.nan if name == "gen" else power(unit, *mw))
                if unit.on and unit("slack", 0):
                    slacks.append((len(units), name, unit.index))
                least = unit("min_p_mw", 0)
                units.append(Generator(self.bus(unit), power(unit, *mw), most, unit.on, least))
        for grid in self.in_service("ext_grid"):
            slacks.append((len(units), "ext_grid", grid.index))
            most, least = grid("max_p_mw", math.inf), grid("min_p_mw", 0)
            units.append(Generator(self.bus(grid), 0.0, most, True, least))
        self._schedule([slack for slack in slacks if units[slack[0]].bus not in self.found.dead])
        for name in ("storage", "xward", "svc", "ssc"):
            self.found.injecting.update(map(self.bus, self.in_service(name)))
        links = self.in_service("dcline")
        terminals = [self.bus(link, end) for end in ("from_bus", "to_bus") for link in links]
        for name in ("vsc", "vsc_stacked", "vsc_bipolar"):
            terminals += map(self.bus, self.in_service(name))
        self.found.add_unmodelled(terminals, "DC terminal")

    def _schedule(self, slacks: list[tuple[int, str, Any]]) -> None:
        """Give the slacks an output: the balance if there is one slack, else the saved power flow.

        Each slack is a triple of its place among the generators, its table and its index there.
        """
        found = self.found
        found.slacks = {found.generators[place].bus for place, _, _ in slacks}
        if len(slacks) == 1:
            found.balance(slacks[0][0])
        elif slacks:
            saved = {
                (name, row.index): row("p_mw", 0)
                for name in ("gen", "ext_grid")
                for row in self.table(f"res_{name}")
            }
            for place, name, index in slacks:
                unit = found.generators[place]
                found.generators[place] = unit._replace(mw=saved.get((name, index), unit.mw))
            what = f"the {len(slacks)} slacks"
            unknown = ignored(f"what {what} supply: no power flow is saved", "powers")
            note = f"{what} are scheduled as in the saved power flow" if saved else unknown
            found.notes.append(note)


def _usable_share(element: _Element) -> float:
    return element("df", 1) * element("max_loading_percent", 100) / 100


def _reactance(unit: _Element, side: str) -> float:
    z, r = unit(f"vk{side}_percent") / 100, unit(f"vkr{side}_percent", 0) / 100
    return math.copysign(math.sqrt(max(z * z - r * r, 0)), z)


def _steps(unit: _Element, tap: str = "tap") -> float:
    if not as_cell(unit.values.get(f"{tap}_changer_type", "Ratio")):
        return 0.0
    neutral = unit(f"{tap}_neutral", 0)
    return unit(f"{tap}_pos", neutral) - neutral


def _only_shifts(unit: _Element) -> bool:
    ideal = as_cell(unit.values.get("tap_changer_type")) == "Ideal"
    return ideal or bool(unit("tap_phase_shifter", 0))


def _shifts_phase(unit: _Element) -> bool:
    """A multiple of 30 degrees is a vector group, which moves no power."""
    fixed = any(unit(f"shift{side}_degree", 0) % 30 for side in ("", "_mv", "_lv"))
    return fixed or bool(_steps(unit) and (unit("tap_step_degree", 0) % 180 or _only_shifts(unit)))


def _tap(unit: _Element, side: str) -> float:
    if as_cell(unit.values.get("tap_side")) != side or _only_shifts(unit):
        return 1.0
    return 1 + _steps(unit) * unit("tap_step_percent", 0) / 100


def from_pandapower(net: Mapping[str, Any], source: str, names: str | None) -> Equipment:
    """Read a network. `names` is "name" or "index" if the user chose how buses are named."""
    try:
        net = net.get("_object", net)
        network = _Network(parse_json(net, source) if isinstance(net, str) else net, source, names)
        network.read_branches()
        network.read_injections()
        network.note_other_tables()
    except InputError:
        raise
    except ArithmeticError:
        raise InputError(f"{source}: a rated power or circuit count is 0") from None
    except (AttributeError, KeyError, TypeError, ValueError):
        cause = "this is not laid out as pandapower.to_json writes it"
        raise InputError(f"{source}: {cause}") from None
    return network.found
