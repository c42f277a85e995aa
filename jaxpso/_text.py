"""Users' text and counts, made safe and short for a message. Every layer can use it."""

import re
from collections.abc import Iterable

# Text that ends like this names a file, even a missing one, and is no list of buses or lines.
FILE_NAME = re.compile(r"\.(csv|tsv|txt|json|xlsx?|dat)$", re.IGNORECASE)


def printable(value: object) -> str:
    """Return text with its control characters spelt out, so that a terminal only shows them."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(value))


def quoted(value: object) -> str:
    text = str(value)
    return repr(text if len(text) <= 50 else text[:47] + "...")


def listing(items: Iterable[object], most: int = 8) -> str:
    texts = [printable(item) for item in items]
    more = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + more


def counted(count: int, one: str, many: str = "") -> str:
    return f"{count:,} {one if count == 1 else many or one + 's'}"
