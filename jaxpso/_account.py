"""An account of how a case was read, which the readers write and the command shows."""

import contextlib
import dataclasses
import zipfile
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import NamedTuple

CREATOR = "jaxpso"
"""The author of the workbooks that hold answers."""


class Origin(NamedTuple):
    """Where one field of a case came from. A column that was left out has no `field`."""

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
    """Whether a file is a workbook that `--out` wrote, which is no part of a case."""
    try:
        with zipfile.ZipFile(path) as book, book.open("docProps/core.xml") as properties:
            return f">{CREATOR}</dc:creator>".encode() in properties.read(10_000)
    except Exception:  # zipfile raises many kinds on a damaged file
        return False


def power(amount: float, unit: str = "MW") -> str:
    """Write a total for a line of totals, as "1,400 MW"."""
    return f"{round(amount, 1) + 0.0:,.10g} {unit}"
