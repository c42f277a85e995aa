"""Building an HTML page without scripts or network access. All text is escaped here."""

import base64
from collections.abc import Iterable, Sequence
from html import escape

_CSS = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1b1b1b; background: #fff;
       max-width: 1040px; margin: 2em auto; padding: 0 1em; overflow-wrap: anywhere }
h1 { margin-bottom: .2em } h3 { margin-bottom: .3em }
h2 { margin-top: 1.8em; border-bottom: 1px solid #ccc; padding-bottom: .2em }
p, caption { color: #444 } img { max-width: 100% } summary { cursor: pointer }
.scroll { overflow: auto; max-height: 42em }
table { border-collapse: collapse; font-size: 13.5px; font-variant-numeric: tabular-nums }
th, td { padding: .25em .6em; text-align: right; white-space: nowrap } pre { overflow: auto }
thead th { border-bottom: 1px solid #888; position: sticky; top: 0; background: #fff }
tbody tr:nth-child(even) { background: #f5f5f5 } .text { text-align: left }
.maps { display: flex; flex-wrap: wrap; gap: 1em 2.5em }
.maps td { border: 1px solid #fff; text-align: center } .maps tbody th { background: #fff }
.maps thead th { text-align: center; border: 0 }
caption { text-align: left; font-weight: 600; white-space: nowrap }
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def tag(name: str, text: str) -> str:
    return f"<{name}>{escape(text)}</{name}>"


def image(svg: bytes, description: str) -> str:
    source = "data:image/svg+xml;base64," + base64.b64encode(svg).decode()
    return f'<img alt="{escape(description)}" src="{source}">'


def table(header: Sequence[str], rows: Iterable[Sequence[str]], texts: int = 0) -> str:
    """Make a table whose first `texts` columns are aligned to the left."""

    def row(name: str, cells: Sequence[str]) -> str:
        starts = [f"<{name} class=text>"] * texts + [f"<{name}>"] * (len(cells) - texts)
        parts = (f"{a}{escape(cell)}</{name}>" for a, cell in zip(starts, cells, strict=True))
        return f"<tr>{''.join(parts)}</tr>"

    body = "\n".join(row("td", cells) for cells in rows)
    body = body.replace("  ", " \N{FIGURE SPACE}")  # padding, which a browser would collapse
    head = row("th", header)
    return f"<div class=scroll><table><thead>{head}</thead><tbody>{body}</tbody></table></div>"


def shaded(text: str, depth: float) -> str:
    """Make a cell that is pale at depth 0, dark blue at depth 1, and grey for NaN."""
    if depth != depth:
        return f'<td style="background:#e4e4e4">{escape(text)}</td>'
    pale, dark = (240, 246, 252), (8, 69, 148)
    colour = ",".join(str(round(a + depth * (b - a))) for a, b in zip(pale, dark, strict=True))
    ink = "#fff" if depth > 0.62 else "#000"
    return f'<td style="background:rgb({colour});color:{ink}">{escape(text)}</td>'


def page(title: str, parts: Iterable[str]) -> str:
    head = (
        '<!doctype html>\n<html lang="en">\n<head><meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        f"{tag('title', title)}<style>{_CSS}</style></head>\n<body>"
    )
    return "\n".join([head, tag("h1", title), *parts, "</body></html>\n"])
