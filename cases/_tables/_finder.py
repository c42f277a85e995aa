"""Find each table of a case: in a folder, a workbook, separate files or Python objects."""

import difflib
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from os.path import exists
from pathlib import Path
from typing import Any

from jaxpso._account import is_saved_answer
from jaxpso._errors import InputError
from jaxpso._text import listing, printable, quoted
from jaxpso.cases import _limits
from jaxpso.cases._catalog import built_ins, find_built_in
from jaxpso.cases._files import as_path, decode, read_bytes
from jaxpso.cases._reading import Reading, column_option, is_for_side_table, table_option
from jaxpso.cases._tables._header import Header, find_header, recognise
from jaxpso.cases._tables._schema import Schema, Table, key, words
from jaxpso.cases._tables._script import from_script, is_script
from jaxpso.cases._tables._sheet import Row, Sheet, filled, from_python, from_text
from jaxpso.cases._tables._workbook import from_workbook, is_workbook

_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".xlsx", ".xlsm")
_FOREIGN_SUFFIXES = (".xls", ".ods", ".json", ".parquet", ".mat", ".m", ".gz", ".zip")
_OUR_OUTPUTS = ("alternatives", "by_hour", "by_load", "candidates", "hourly_costs", "output_mw")
MOST_OPENED = 20
"""Files of a folder that are opened only to see what they hold."""


class Finder:
    """The tables of one case. The first schema is the one that a lone file is taken for."""

    def __init__(
        self,
        case: Any,
        reading: Reading,
        schemas: Sequence[Schema],
        data: bytes | None = None,
        name: str = "the case",
    ) -> None:
        """`data` is the content of the file `case`, if read already; `name` names Python data."""
        self.reading, self.schemas = reading, schemas
        self.built_in = find_built_in(case)
        self.notes: list[str] = []
        self.exported: list[Table] = []  # what `read_exported` has read
        self._items: dict[str, Any] = {}  # title -> a path, a Sheet or Python data
        self._stems: dict[str, str] = {}
        self._unread: set[str] = set()
        self._strays: list[str] = []  # files of the folder that are in no format of ours
        self._read_rows: dict[str, tuple[Sheet, list[range]]] = {}  # by source
        self._applied: set[str] = set()  # the `--column` options that have had an effect
        self._given: set[str] = set()  # the sources of the sheets that `--table` named
        _check_options(reading, schemas)
        path = require_path(case)
        self.name = self.built_in.name if self.built_in else printable(path or name)
        if path is not None and path.is_dir():
            self._list_folder(path)
        elif path is not None:
            self._items = {sheet.title: sheet for sheet in self._open(path, data)}
        elif isinstance(case, Mapping) and any(
            s.is_called(k) and _is_table(v) for s in schemas for k, v in case.items()
        ):
            self._items = {str(title): value for title, value in case.items()}
        elif case is not None:
            self._items = {"": from_python(case, self.name)}
        self.is_script = any(getattr(item, "in_script", False) for item in self._items.values())
        self._unread = set(self._items)
        if self.built_in and self.built_in.stand_in:
            self.notes.append(f"{self.name}: {self.built_in.stand_in}")
        if self.built_in and isinstance(case, str) and exists(Path(case)):
            self.notes.append(f"{self.name} is the built-in case; write ./{case} for your own")

    def _list_folder(self, folder: Path) -> None:
        try:
            files = sorted(path for path in folder.iterdir() if path.is_file())
        except OSError as error:
            raise InputError(f"{self.name}: cannot be read: {error.strerror}") from None
        files = [file for file in files if file.name[0] not in ".~" and not is_saved_answer(file)]
        if folder / "result.json" in files:  # an answer was saved beside its case
            files = [file for file in files if file.stem not in _OUR_OUTPUTS]
        self._strays = [file.name for file in files if file.suffix.lower() in _FOREIGN_SUFFIXES]
        files = [file for file in files if file.suffix.lower() in _SUFFIXES]
        self._items = {path.name: path for path in files}
        self._stems = {path.name: path.stem for path in files}
        if len(files) == 1 and files[0].suffix.lower().startswith(".xls"):
            self._items = {sheet.title or files[0].name: sheet for sheet in self._open(files[0])}

    def _open(self, path: Path, data: bytes | None = None) -> list[Sheet]:
        built_in = self.built_in and path.parent == self.built_in.folder
        source = f"{self.name}/{path.name}" if built_in else printable(path)
        data = data or read_bytes(path, _limits.TABLE_BYTES)
        _limits.check_bytes(source, len(data), _limits.TABLE_BYTES)
        if is_workbook(data):
            return from_workbook(data, source)
        text, notes = decode(data, source, self.reading.encoding)
        if is_script(text, path):
            return from_script(text, source)

        def recognised(row: Row) -> int:
            return max(len(recognise(row, s, self.mapped_columns(s))) for s in self.schemas)

        most_rows = max(schema.most_rows for schema in self.schemas)
        sheet = from_text(text, source, recognised, most_rows, "," if built_in else "")
        return [replace(sheet, notes=notes)]

    def mapped_columns(self, schema: Schema) -> dict[str, str]:
        return schema.mapping(self.reading.columns, "", f"{schema.name}.")

    def _sheets(self, item: Any, schema: Schema) -> list[Sheet]:
        if isinstance(item, Sheet):
            return [item]
        if (path := as_path(item)) is None:
            title = next((t for t, own in self._items.items() if own is item), schema.name)
            return [from_python(item, f"{self.name}, {printable(title)}")]
        file, _, title = str(path).rpartition(":")
        if exists(path) or not exists(Path(file or path)):
            return self._open(path)
        sheets = self._open(Path(file))
        if chosen := [sheet for sheet in sheets if key(sheet.title) == key(title)]:
            return chosen
        titles = listing(quoted(sheet.title) for sheet in sheets)
        raise InputError(f"{printable(file)}: no sheet {quoted(title)}; there are {titles}")

    def given(self, schema: Schema) -> Sheet | None:
        """Return the sheet that `--table` names for a table."""
        for name, item in self.reading.tables.items():
            if schema.is_called(name):
                sheet = self._one_of(self._sheets(item, schema), schema)
                self._given.add(sheet.source)
                return sheet
        return None

    def _one_of(self, sheets: list[Sheet], schema: Schema) -> Sheet:
        fitting = [sheet for sheet in sheets if schema.is_called(sheet.title)]
        fitting = fitting or [sheet for sheet in sheets if self.fits(sheet, schema)] or sheets
        if len(fitting) > 1:
            raise self.choice([sheet.source for sheet in fitting], schema)
        if fitting[0].fault:
            raise InputError(fitting[0].fault)
        return fitting[0]

    def choice(self, titles: list[str], schema: Schema) -> InputError:
        return InputError(
            f"{self.name}: {listing(titles)} could each be the {schema.name} table; choose with "
            f"{table_option(schema.name)} or {table_option(schema.name, 'BOOK.xlsx:SHEET')}"
        )

    def own(self, schema: Schema, by_content: bool = True) -> Sheet | None:
        """Return the case's own sheet for a table, found by its name or else by its header."""
        titles = self.titles_for(schema, by_content)
        if len(titles) > 1:
            raise self.choice(titles, schema)
        return self.take(titles[0], schema) if titles else None

    def stem(self, title: str) -> str:
        return self._stems.get(title, title)

    @property
    def titles(self) -> dict[str, str]:
        """The title of each file or sheet, by its name in lower case and without a suffix."""
        return {self.stem(title).casefold(): title for title in self._items}

    def peek(self, title: str, schema: Schema | None = None) -> Sheet:
        """Return a file or sheet without counting it as read."""
        schema = schema or self.schemas[0]
        sheets = self._sheets(self._items[title], schema)
        if len(sheets) == 1:
            self._items[title] = sheets[0]  # so that it is opened once
        return self._one_of(sheets, schema)

    def take(self, title: str, schema: Schema) -> Sheet:
        """Return a file or sheet, and count it as read, but not its workbook's other sheets."""
        sheets = self._sheets(self._items[title], schema)
        self._items[title] = sheet = self._one_of(sheets, schema)
        self._unread.discard(title)
        for other in sheets:
            if other is not sheet and self._items.setdefault(other.title, other) is other:
                self._unread.add(other.title)
        return sheet

    def is_own(self, sheet: Sheet) -> bool:
        """Whether a sheet is one of the case's own files or sheets."""
        items = [item for item in self._items.values() if isinstance(item, Sheet | Path)]
        return sheet.source in (i.source if isinstance(i, Sheet) else printable(i) for i in items)

    def set_aside(self, pattern: str, literal: bool = False) -> None:
        """Exempt from notes the files or sheets that a format is known to have besides its data."""
        pattern = re.escape(pattern) if literal else pattern
        self._unread -= {t for name, t in self.titles.items() if re.fullmatch(pattern, name)}

    def titles_for(self, schema: Schema, by_content: bool = True) -> list[str]:
        """Return the files or sheets that are likeliest to hold a table."""
        stem = self.stem

        def mentioned(title: str) -> list[Schema]:
            return [kind for kind in self.schemas if any(map(kind.is_called, words(stem(title))))]

        unclaimed = [t for t in self._items if not any(s.is_called(stem(t)) for s in self.schemas)]
        titles = [title for title in self._items if key(stem(title)) == schema.name]
        titles = titles or [title for title in self._items if schema.is_called(stem(title))]
        titles = titles or [title for title in unclaimed if mentioned(title) == [schema]]
        if not titles and by_content and len(self._items) <= MOST_OPENED:
            pool = self._items if len(self._items) == 1 else unclaimed
            titles = [title for title in pool if self._holds(title, schema)]
        if not titles and schema is self.schemas[0] and len(self._items) == 1:
            # A lone file is the main table, unless that is given and the file is another one.
            spoken_for = any(map(schema.is_called, self.reading.tables)) and any(
                self._holds(title, other) for title in unclaimed for other in self.schemas[1:]
            )
            titles = [] if spoken_for else unclaimed
        return titles

    def _holds(self, title: str, schema: Schema) -> bool:
        try:
            sheets = self._sheets(self._items[title], schema)
        except InputError:
            return False  # a stray file in the folder
        return any(self.fits(sheet, schema) for sheet in sheets)

    def columns_in(self, header: Header | None, schema: Schema) -> set[str]:
        """Return our columns that a header has, by its own words or by the user's options."""
        return recognise(header.texts, schema, self.mapped_columns(schema)) if header else set()

    def fits(self, sheet: Sheet, schema: Schema) -> bool:
        """Whether a sheet has a header with the required columns, outside the rows read so far."""
        header = self.header(sheet, schema)
        if header is None or self._is_read(header):
            return False
        found = self.columns_in(header, schema)
        quantity = any(column.units for column in schema.required[:1])
        enough = len(found) > 1 or filled(header.texts) == 1 or quantity
        return enough and not schema.lacking(found)

    def _is_read(self, header: Header) -> bool:
        _, spans = self._read_rows.get(header.sheet.source, (None, []))
        transposed = header.sheet.line != "row"
        return not transposed and any(header.sheet.numbers[header.index] in span for span in spans)

    def header(self, sheet: Sheet, schema: Schema) -> Header | None:
        return find_header(sheet, schema, self.mapped_columns(schema))

    def sheet(self, schema: Schema) -> Sheet:
        """Return the sheet of a table that the case must have."""
        if sheet := self.given(schema):
            self._unread -= {t for t in self._items if schema.is_called(self.stem(t))}
            return sheet
        if sheet := self.own(schema):
            return sheet
        if self.built_in:
            problems = " or ".join(f"`jaxpso {name}`" for name in self.built_in.problems)
            raise InputError(f"{self.name} has no {schema.name} table: it is a case for {problems}")
        needs = " and ".join(column.name for column in schema.required)
        raise InputError(
            f"{self.name}: there is no {schema.name} table (with {needs}); add "
            f"{table_option(schema.name)}, or keep {schema.name}.csv in the case's folder, or a "
            f"sheet {schema.name!r} in its workbook"
        )


def _is_table(value: Any) -> bool:
    """Tell the table in {"hours": table} from the values of a column that is called "hours"."""
    if isinstance(value, Mapping | str | Path) or hasattr(value, "columns"):
        return True
    if getattr(getattr(value, "dtype", None), "names", None) or getattr(value, "ndim", 0) > 1:
        return True
    rows = value if isinstance(value, list | tuple) else ()
    return any(isinstance(row, Mapping | list | tuple) for row in rows)


def _suggest(word: object, known: Iterable[str]) -> str:
    close = difflib.get_close_matches(str(word).casefold(), list(known), n=1)
    return f"; did you mean {close[0]}?" if close else ""


def require_path(case: object) -> Path | None:
    """Return the existing file or folder that `case` names, or None if it is not a path."""
    entry = find_built_in(case)
    path = entry.folder if entry else as_path(case)
    if path is not None and not exists(path):
        hint = _suggest(case, (entry.name for entry in built_ins())) or "; see `jaxpso cases`"
        raise InputError(f"{printable(case)}: no such file, folder or built-in case{hint}")
    return path


def _check_options(reading: Reading, schemas: Sequence[Schema]) -> None:
    for name in reading.tables:
        if not any(schema.is_called(name) for schema in schemas):
            known = ", ".join(schema.name for schema in schemas)
            raise InputError(f"{table_option(name)}: the tables here are {known}")
    plain = [column.name for schema in schemas for column in schema.columns]
    qualified = [f"{s.name}.{column.name}" for s in schemas for column in s.columns]
    for ours, theirs in reading.columns.items():
        if ours not in plain and ours not in qualified and not is_for_side_table(ours, reading):
            hint = _suggest(ours, plain) or f"; ours are {', '.join(dict.fromkeys(plain))}"
            if theirs in plain:
                hint = f"; our name comes first: {column_option(**{theirs: ours})}"
            option = column_option(**{ours: theirs})
            raise InputError(f"{option}: no column of ours has this name{hint}")
