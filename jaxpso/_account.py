"""A record of how a case was read. The readers write it, and the command prints it."""

import contextlib
import dataclasses
import zipfile
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import NamedTuple

CREATOR = "jaxpso"
"""The author named in workbooks that `--out` writes, by which they are recognised later."""


class Origin(NamedTuple):
    """The file and column that gave one field of a case. An unused column has no `field`."""

    source: str
    field: str
    column: str
    unit: str = ""


@dataclasses.dataclass
class Account:
    """The origin of each field, and totals by which users can recognise their case."""

    origins: list[Origin] = dataclasses.field(default_factory=list)
    totals: list[str] = dataclasses.field(default_factory=list)


_open: ContextVar[Account | None] = ContextVar("account", default=None)


@contextlib.contextmanager
def keeping_account() -> Iterator[Account]:
    """Collect what the readers record on this thread."""
    token = _open.set(account := Account())
    try:
        yield account
    finally:
        _open.reset(token)


def record_origin(source: str, field: str, column: str, unit: str = "") -> None:
    if account := _open.get():
        account.origins.append(Origin(source, field, column, unit))


def record_totals(text: str) -> None:
    if (account := _open.get()) and text not in account.totals:
        account.totals.append(text)


def is_saved_answer(path: Path) -> bool:
    """Whether a file is a workbook that `--out` wrote, and so is not part of a case."""
    try:
        with zipfile.ZipFile(path) as book, book.open("docProps/core.xml") as properties:
            return f">{CREATOR}</dc:creator>".encode() in properties.read(10_000)
    except Exception:  # zipfile raises many kinds on a damaged file
        return False


def power(amount: float, unit: str = "MW") -> str:
    """Format a power for the line of totals, as in "1,400 MW"."""
    return f"{round(amount, 1) + 0.0:,.10g} {unit}"
