"""Writing summary.tex: the summary and any ranking as LaTeX tables in booktabs style."""

from collections.abc import Iterable, Sequence

from jaxpso._storage import write_atomically
from jaxpso.study._formatting import friedman_text, ranking_table, summary_table
from jaxpso.study._results import Results

_SPECIAL = {character: f"\\{character}" for character in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after a rule or a row's end, these two would be read as options
    "*": "{*}",
}


def escaped(text: str) -> str:
    r"""Escape the characters that LaTeX would interpret.

    >>> print(escaped("a_b & 5 %"))
    a\_b \& 5 \%
    """
    return " ".join(text.translate(str.maketrans(_SPECIAL)).split())


def _table(caption: str, header: Sequence[str], rows: Iterable[Sequence[str]], texts: int) -> str:
    def line(cells: Sequence[str]) -> str:
        figures = [escaped(cell) for cell in cells[texts:]]
        figures = [
            f"$-${cell[1:]}" if cell[1:2].isdigit() and cell[0] == "-" else cell for cell in figures
        ]
        return " & ".join([*map(escaped, cells[:texts]), *figures]) + r" \\"

    lines = [
        r"\begin{table}",
        r"\centering",
        rf"\caption{{{escaped(caption)}}}",
        rf"\begin{{tabular}}{{{'l' * texts}{'r' * (len(header) - texts)}}}",
        *(r"\toprule", line(header), r"\midrule", *map(line, rows), r"\bottomrule"),
        r"\end{tabular}",
        r"\end{table}",
    ]
    return "\n".join(lines) + "\n"


def write_latex(results: Results) -> None:
    swept = list(results.record["sweep"])
    header, rows = summary_table(results.summary, swept)
    caption = "Costs of the feasible runs, and the share of runs at the best cost of their case."
    tables = [_table(caption, header[:-1], (row[:-1] for row in rows), len(swept))]
    if (ranking := results.ranking) is not None:
        tables.append(_table(friedman_text(ranking), *ranking_table(ranking), texts=1))
    write_atomically(results.folder / "summary.tex", "\n".join(tables).encode())
