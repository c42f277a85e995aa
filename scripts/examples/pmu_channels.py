"""A binary program: the fewest PMUs that observe a grid, if each measures only a few lines."""

import argparse

import numpy as np
from scipy import sparse

import jaxpso
from jaxpso.cases import read_grid
from jaxpso.problems import certify
from jaxpso.problems.program import BinaryProgram


def placement(buses: int, lines: np.ndarray, channels: int) -> BinaryProgram:
    """A bit for a PMU at each bus, then a bit for measuring each line from each of its ends."""
    near, far = np.concatenate([lines, lines[:, ::-1]]).T
    bus = sparse.eye_array(buses, format="csc")
    observed = sparse.hstack([bus, bus[:, far]])  # by its own PMU, or over a measured line
    spare_channels = sparse.hstack([channels * bus, -bus[:, near]])
    return BinaryProgram(
        cost=np.r_[np.ones(buses), np.zeros(len(near))],
        matrix=sparse.vstack([observed, spare_channels]),
        lower=np.r_[np.ones(buses), np.zeros(buses)],
    )


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", nargs="?", default="ieee118")
    parser.add_argument("--channels", type=int, default=3, help="lines that one PMU can measure")
    options = parser.parse_args(arguments)

    grid = read_grid(options.case)
    program = placement(grid.n_buses, grid.edges.pairs, options.channels)
    x = jaxpso.solve(program, key=0).best_position
    certificate = certify(program, x)
    print(f"{certificate.cost:.0f} PMUs; at least {certificate.bound:.0f} are needed")
    print("at buses", *grid.names_of(np.flatnonzero(x[: grid.n_buses])))


if __name__ == "__main__":
    main()
