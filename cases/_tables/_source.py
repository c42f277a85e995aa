"""Read the tables of a case, and report those that were not read."""

import contextlib

from jaxpso._errors import InputError
from jaxpso._text import quoted, sourced
from jaxpso.cases._reading import column_option, is_for_side_table
from jaxpso.cases._tables._body import read_table
from jaxpso.cases._tables._finder import MOST_OPENED, Finder
from jaxpso.cases._tables._header import Header, named, plain_header
from jaxpso.cases._tables._rows import blocks_outside
from jaxpso.cases._tables._schema import Schema, Table
from jaxpso.cases._tables._sheet import Sheet
from jaxpso.cases._tables._unused import topic_of_table, unused_notes


class Source(Finder):
    """The tables of one case. Call `read` for each, and then `finish` for the notes."""

    def read(
        self,
        schema: Schema,
        sheet: Sheet | None = None,
        header: Header | None = None,
        one_of_many: bool = False,
    ) -> Table:
        """Read a table from `sheet`, by default the one that `self.sheet` finds.

        With `one_of_many`, the user's columns may be meant for another table of its kind.
        """
        sheet = sheet or self.sheet(schema)
        header = header or self.header(sheet, schema) or plain_header(sheet)
        ours = self.built_in is not None and sheet.source.startswith(f"{self.name}/")
        # A `--column` may be meant for a table that `--table` lays over this one.
        has_overlay = any(map(schema.is_called, self.reading.tables))
        overlaid = one_of_many or (has_overlay and sheet.source not in self._given)
        mapping = {}
        for name, theirs in self.mapped_columns(schema).items():
            option = f"{schema.name}.{name}"
            option = option if option in self.reading.columns else name
            shared = overlaid or sum(c.name == option for s in self.schemas for c in s.columns) > 1
            shared |= is_for_side_table(option, self.reading)
            if not (theirs and (shared or ours)) or (named(header.texts, theirs) and not ours):
                mapping[name] = theirs
                self._applied.add(option)
        if header.index < 0 and not mapping and not header.matches:
            needs = ", ".join(column.name for column in schema.required)
            raise InputError(
                f"{sheet.source}: the {schema.name} table has no header; add a first row that "
                f"names the columns ({needs}, ...), or give "
                + column_option(**{(schema.required or schema.columns)[0].name: "#1"})
            )
        table = read_table(header, schema, mapping, "." if ours else self.reading.decimal)
        first, last = (header.sheet.numbers[index] for index in (header.start, header.end))
        span = range(first, last + 1) if table.line == "row" else range(2**62)
        self._read_rows.setdefault(sheet.source, (sheet, []))[1].append(span)
        return table

    def unread(self) -> list[tuple[str, Sheet | None]]:
        """Return what has not been read, by title: files, sheets, and tables beside read ones.

        A file that cannot be opened, or is one of too many, comes without its sheet.
        """
        found: list[tuple[str, Sheet | None]] = []
        for title in [title for title in self._items if title in self._unread]:
            if not isinstance(item := self._items[title], Sheet) and len(found) < MOST_OPENED:
                with contextlib.suppress(InputError):
                    sheets = self._sheets(item, self.schemas[0])
                    item = self._items[title] = sheets[0] if len(sheets) == 1 else item
            sheet = item if isinstance(item, Sheet) else None
            if not (sheet and sheet.source in {*self._read_rows, *self._given}):
                found.append((title, sheet))
        for sheet, spans in self._read_rows.values():
            found += [(block.title, block) for block in blocks_outside(sheet, spans)]
        return found

    def finish(self, *tables: Table | None) -> tuple[str, ...]:
        """Refuse a `--column` that had no effect, and return all notes on the case."""
        for ours, theirs in self.reading.columns.items():
            if theirs and ours not in self._applied and not is_for_side_table(ours, self.reading):
                option = column_option(**{ours: theirs})
                raise InputError(f"{self.name}: {option} fits no table that was read")
        grid = bool(self.schemas[0].part)
        judged = [
            (quoted(title or self.name), topic_of_table(self.stem(title), sheet, grid))
            for title, sheet in self.unread()
        ]
        strays = ((quoted(name), topic_of_table(name, grid=grid)) for name in self._strays)
        judged += [(name, about) for name, about in strays if about]
        own = unused_notes("table", judged)
        if assumed := [default for table in tables if table for default in table.assumed]:
            own.append(f"not given, so assumed: {', '.join(assumed)}")
        notes = [note for table in tables if table is not None for note in table.notes]
        return tuple(dict.fromkeys((*self.notes, *notes, *sourced(self.name, own))))
