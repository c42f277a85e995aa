"""Text for a terminal. Users' names pass through `printable`, and are never read as markup."""

import re
import shutil
import sys
import textwrap
from collections.abc import Iterable, Sequence

from jaxpso._errors import InputError
from jaxpso._text import listing, printable


def say(text: str = "") -> None:
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding))


def note(text: str) -> None:
    print(f"note: {printable(text)}", file=sys.stderr)


def explained(error: Exception) -> str | None:
    """Return the message for an error that the user can fix, or None for a bug in jaxpso."""
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    if isinstance(error, (InputError, OSError)):
        return str(error)
    runtime = str(error) if isinstance(error, RuntimeError) else ""  # XLA raises RuntimeErrors
    if isinstance(error, MemoryError) or re.search("RESOURCE_EXHAUSTED|Out of memory", runtime):
        return "out of memory; use fewer runs, particles or workers"
    if "can't start new thread" in runtime:
        return "the system cannot start another thread; use fewer workers, or allow more memory"
    return None


def complain(message: str) -> None:
    print("error: " + "\n".join(map(printable, message.splitlines())), file=sys.stderr)


def listed(label: str, items: Sequence[object], most: int = 200) -> str:
    """Write `label: a, b, c`, wrapped to the terminal and cut after `most` items."""
    width = max(40, min(100, shutil.get_terminal_size((100, 24)).columns))
    return textwrap.fill(
        f"{label}: {listing(items, most) or 'none'}" + " (see --json)" * (len(items) > most),
        width,
        subsequent_indent="  ",
        break_long_words=False,
        break_on_hyphens=False,
    )


def table(
    header: Sequence[object], rows: Iterable[Sequence[object]], left: Sequence[int] = ()
) -> str:
    """Align columns to the right, except those whose index is in `left`."""
    from rich.cells import cell_len

    cells = [[printable(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]

    def padded(index: int, cell: str) -> str:
        space = " " * (widths[index] - cell_len(cell))
        return cell + space if index in left else space + cell

    return "\n".join("  ".join(padded(*cell) for cell in enumerate(row)).rstrip() for row in cells)
