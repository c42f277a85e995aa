"""Writing a finished study's CSV tables and positions.npz, a chunk at a time to save memory."""

import math
import zipfile
from collections.abc import Iterator, Sequence
from typing import Any
from urllib.parse import quote

import numpy as np

from jaxpso._storage import atomic_file, csv_text, write_atomically
from jaxpso.study import _spaces
from jaxpso.study._results import COMPARED, Results


def _write_runs(results: Results) -> None:
    with atomic_file(results.folder / "runs.csv") as file:
        file.write(csv_text([*results.record["sweep"], "run", "cost", "feasible"], ()).encode())
        for setting, labels in enumerate(results.settings):
            swept = csv_text([*labels.values(), 0], ()).removesuffix("0\n")
            for first, block, _ in results._blocks(setting, ("cost", "feasible")):
                pairs = zip(block["cost"].tolist(), block["feasible"].tolist(), strict=True)
                rows = enumerate(pairs, first)
                text = "".join(f"{swept}{run},{cost!r},{ok:d}\n" for run, (cost, ok) in rows)
                file.write(text.encode())


def _position_chunks(results: Results, setting: int) -> Iterator[dict[_spaces.Path, np.ndarray]]:
    space = results._space(setting)
    for _, block, _ in results._blocks(setting, ("position",)):
        yield _spaces.by_path(space, block["position"]) if space else {(): block["position"]}


def _write_positions(results: Results) -> None:
    """Write an array of (runs, *shape) for each setting, or for each of the setting's spaces."""
    with (
        atomic_file(results.folder / "positions.npz") as file,
        zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        for index, setting in enumerate(results.record["settings"]):
            for path, first in next(_position_chunks(results, index), {}).items():
                name = ".".join([f"setting_{index}", *(quote(str(step), "") for step in path)])
                shape = (setting["runs"], *first.shape[1:])
                header = {"descr": first.dtype.str, "fortran_order": False, "shape": shape}
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array_header_1_0(member, header)
                    for chunk in _position_chunks(results, index):
                        member.write(chunk[path].tobytes())


def _write_table(results: Results, name: str, header: Sequence[str], rows: list[Any]) -> None:
    def cell(value: Any) -> Any:
        return "" if isinstance(value, float) and math.isnan(value) else value

    text = csv_text(header, ([cell(row[column]) for column in header] for row in rows))
    write_atomically(results.folder / name, text.encode())


def write_tables(results: Results) -> None:
    _write_positions(results)
    _write_table(results, "summary.csv", list(results.summary[0]), results.summary)
    if results.ranking is not None:
        _write_table(results, "ranking.csv", list(results.ranking.rows[0]), results.ranking.rows)
    _write_table(results, "comparisons.csv", COMPARED, results.comparisons)
    _write_runs(results)
