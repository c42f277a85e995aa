"""`Grid`, a network of named buses and lines with their data. It needs only NumPy."""

from __future__ import annotations

import dataclasses
import difflib
import numbers
import re
import unicodedata
from collections.abc import Iterable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxpso import InputError
from jaxpso.problems.grid._equipment import AcData, Generators

BusName = int | str

_WHOLE = re.compile(r"(0|-?[1-9][0-9]{0,17})(?:[.,]0{1,2}|\.0{4,})?")
_EXPONENT = re.compile(r"[0-9](\.[0-9]+)?[eE]\+[0-9]{2}")  # as numpy.savetxt writes 7
_WIDE_DIGITS = {0xFF10 + digit: str(digit) for digit in range(10)}
_PER_BUS = {
    "load_mw": np.float64,
    "generation_mw": np.float64,
    "capacity_mw": np.float64,
    "zero_injection": np.bool_,
    "group": np.int64,
    "priority": np.float64,
    "pmu_cost": np.float64,
    "existing_pmu": np.bool_,
    "forbidden_pmu": np.bool_,
    "star_point": np.bool_,
    "min_mw": np.float64,
    "slack": np.bool_,
}
_PER_LINE = {
    "reactance_pu": np.float64,
    "rating_mw": np.float64,
    "flow_mw": np.float64,
    "switchable": np.bool_,
}
# Stored studies hash a grid without these fields. A problem that uses one holds its own copy.
_UNHASHED = {"digest": "never"}


def as_name(value: object) -> BusName:
    """Return a label as an int if it is a whole number (7, 7.0, "7"), else as trimmed text.

    "007" stays text, as the user wrote it, and so does "7.000", which may mean seven thousand.

    Args:
        value: a bus, unit or hour as a file or a user gives it.

    Returns:
        The name under which a `Grid` knows it.

    Examples:
        >>> as_name("7.0"), as_name(" north  gate")
        (7, 'north gate')
    """
    if type(value) is int or isinstance(value, numbers.Integral):
        return int(value)
    if isinstance(value, numbers.Real) and float(value).is_integer():
        return int(float(value))
    text = " ".join(str(value).split())
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).translate(_WIDE_DIGITS)
    if _EXPONENT.fullmatch(text) and float(text).is_integer():
        return int(float(text))
    whole = _WHOLE.fullmatch(text)
    return int(whole[1]) if whole else text


class Edges(NamedTuple):
    """The bus pairs of a grid, with parallel circuits merged.

    Attributes:
        pairs: (E, 2) bus indices, the smaller first, sorted.
        of_line: (L,) the row of `pairs` that each circuit of `Grid.lines` belongs to.
    """

    pairs: NDArray[np.int64]
    of_line: NDArray[np.int64]


@dataclasses.dataclass(frozen=True, eq=False)
class Grid:
    """N buses and L in-service circuits. An optional field is None if the source lacks it.

    Sequences are copied into read-only arrays; `dataclasses.replace` makes a changed grid.

    Attributes:
        buses: the user's names: ints where they are whole numbers, else text.
        lines: (L, 2) indices into `buses`. Parallel circuits are separate rows; there are no loops.
        load_mw: (N,) load. A negative load is a net injection, as real cases have them.
        generation_mw: (N,) scheduled output of the generators in service; negative for a pump.
        capacity_mw: (N,) maximum output of the generators in service; inf if it has no limit.
        zero_injection: (N,) no load, active or reactive, and no generator in service.
        group: (N,) coherent generator group, an index into `group_names`; -1 for a bus in none.
        priority: (N,) weight of each MW of the bus's load.
        pmu_cost: (N,) the cost of a PMU at the bus.
        existing_pmu: (N,) the bus has a PMU.
        forbidden_pmu: (N,) the bus may not get a PMU.
        star_point: (N,) the bus is a three-winding transformer's inner node, and takes no PMU.
        reactance_pu: (L,) series reactance times tap ratio, as in a DC flow. It may be 0 or less.
        rating_mw: (L,) thermal limit; inf for a line without one.
        flow_mw: (L,) base-case flow. Sources differ on its sign, so use the magnitude.
        switchable: (L,) whether the line may be opened.
        group_names: the names of the coherent groups.
        name: the built-in name or the path, for titles and messages.
        notes: sentences for the user on what the reader skipped, assumed or converted.
        power_doubt: why the file's powers cannot be trusted, or None. See `require_powers`.
        min_mw: (N,) the least output at which a generator of the bus can run.
        slack: (N,) the bus's generators supply the balance, whatever their scheduled output.
        generators: the single generators. If their figures do not add up to those of their bus,
            they are scaled to do so.
        ac: resistances, charging, shunts, and reactive and voltage limits. Loads, reactances and
            ratings in the fields above override those in `ac`.

    Examples:
        >>> grid = Grid(buses=("north", "south", 7), lines=[(0, 1), (1, 0), (1, 2)])
        >>> grid.edges.pairs.tolist(), grid.index_of(["7", "north"]).tolist()
        ([[0, 1], [1, 2]], [2, 0])
    """

    buses: tuple[BusName, ...]
    lines: NDArray[np.int64]

    load_mw: NDArray[np.float64] | None = None
    generation_mw: NDArray[np.float64] | None = None
    capacity_mw: NDArray[np.float64] | None = None
    zero_injection: NDArray[np.bool_] | None = None
    group: NDArray[np.int64] | None = None
    priority: NDArray[np.float64] | None = None
    pmu_cost: NDArray[np.float64] | None = None
    existing_pmu: NDArray[np.bool_] | None = None
    forbidden_pmu: NDArray[np.bool_] | None = None
    star_point: NDArray[np.bool_] | None = None

    reactance_pu: NDArray[np.float64] | None = None
    rating_mw: NDArray[np.float64] | None = None
    flow_mw: NDArray[np.float64] | None = None
    switchable: NDArray[np.bool_] | None = None

    group_names: tuple[BusName, ...] = ()
    name: str = "grid"
    notes: tuple[str, ...] = ()
    power_doubt: str | None = None

    min_mw: NDArray[np.float64] | None = dataclasses.field(default=None, metadata=_UNHASHED)
    slack: NDArray[np.bool_] | None = dataclasses.field(default=None, metadata=_UNHASHED)
    generators: Generators | None = dataclasses.field(default=None, metadata=_UNHASHED)
    ac: AcData | None = dataclasses.field(default=None, metadata=_UNHASHED)

    def __post_init__(self) -> None:
        buses = tuple(as_name(bus) for bus in self.buses)
        object.__setattr__(self, "buses", buses)
        if not buses:
            raise InputError(f"{self.name}: there are no buses")
        if len(self._index) < len(buses):
            twice = next(bus for i, bus in enumerate(buses) if self._index[bus] != i)
            raise InputError(f"{self.name}: bus {twice!r} is listed twice")
        if np.size(self.lines) == 0:
            object.__setattr__(self, "lines", np.empty((0, 2)))
        lines = self._freeze("lines", np.int64, (len(self.lines), 2))
        if ((lines < 0) | (lines >= len(buses))).any():
            raise InputError(f"{self.name}: lines must hold bus indices, 0 to {len(buses) - 1}")
        if (loops := lines[lines[:, 0] == lines[:, 1], 0]).size:
            raise InputError(f"{self.name}: a line joins bus {buses[loops[0]]!r} to itself")
        for fields, size in ((_PER_BUS, len(buses)), (_PER_LINE, len(lines))):
            for field, dtype in fields.items():
                if getattr(self, field) is not None:
                    self._freeze(field, dtype, (size,))
        if self.group is not None and not self.group_names:
            object.__setattr__(self, "group_names", tuple(range(self.group.max() + 1)))

    def _freeze(self, field: str, dtype: type, shape: tuple[int, ...]) -> NDArray[Any]:
        try:
            array: NDArray[Any] = np.array(getattr(self, field), dtype=dtype)
        except (TypeError, ValueError) as error:
            raise InputError(f"{self.name}: {field} is not an array of numbers") from error
        if array.shape != shape:
            raise InputError(f"{self.name}: {field} has shape {array.shape}, not {shape}")
        if dtype is np.float64 and np.isnan(array).any():
            raise InputError(f"{self.name}: {field}[{np.isnan(array).argmax()}] is NaN")
        array.flags.writeable = False
        object.__setattr__(self, field, array)
        return array

    def __repr__(self) -> str:
        return f"<Grid {self.name!r}: {self.n_buses} buses, {self.n_lines} lines>"

    @property
    def n_buses(self) -> int:
        return len(self.buses)

    @property
    def n_lines(self) -> int:
        return len(self.lines)

    @cached_property
    def edges(self) -> Edges:
        """The distinct bus pairs, and the pair of each circuit."""
        keys = self.lines.min(axis=1) * self.n_buses + self.lines.max(axis=1)
        unique, of_line = np.unique(keys, return_inverse=True)
        return Edges(np.stack(np.divmod(unique, self.n_buses), axis=1), of_line)

    @cached_property
    def _index(self) -> dict[BusName, int]:
        return {bus: i for i, bus in enumerate(self.buses)}

    def __contains__(self, name: object) -> bool:
        return as_name(name) in self._index

    def index_of(self, names: Iterable[object]) -> NDArray[np.int64]:
        """Return the indices of buses given by name; 7 and "7" are the same bus."""
        found = []
        for name in map(as_name, names):
            if name not in self._index:
                texts = {bus.casefold(): bus for bus in self.buses if isinstance(bus, str)}
                close = difflib.get_close_matches(str(name).casefold(), texts, n=1)
                hint = f"; did you mean {texts[close[0]]!r}?" if close else ""
                raise InputError(f"{self.name} has no bus {name!r}{hint}")
            found.append(self._index[name])
        return np.array(found, dtype=np.int64)

    def names_of(self, indices: Iterable[int]) -> list[BusName]:
        """Return the user's names for bus indices."""
        return [self.buses[i] for i in indices]

    def require_powers(self, job: str) -> None:
        """Raise an InputError for `job`, such as "islanding", if the file's powers are in doubt.

        The doubtful fields are None. Call this before testing them, to give the user the real
        cause.
        """
        if self.power_doubt:
            raise InputError(
                f"{self.name}: {job} needs loads and generation, but {self.power_doubt}"
            )
