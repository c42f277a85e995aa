import pytest

from jaxpso import study
from jaxpso.study import _chunking

SWEEP = """
problem = "pmu"
case = "ieee14"
method = "classic"
runs = 1500
iterations = 12
seed = 3

[sweep]
inertia = [0.95, 1.0]
v-max = [2, 4]
"""


@pytest.fixture(scope="session")
def sweep_file(tmp_path_factory):
    file = tmp_path_factory.mktemp("study") / "sweep.toml"
    file.write_text(SWEEP)
    return file


@pytest.fixture(scope="session")
def unbroken(sweep_file):
    """The results of `sweep_file`, which no test may change."""
    return study.run(sweep_file, sweep_file.parent / "unbroken")


@pytest.fixture
def assert_as_unbroken(unbroken):
    def compare(folder):
        for name in ("runs.csv", "positions.npz", "summary.csv", "comparisons.csv"):
            assert (folder / name).read_bytes() == (unbroken.folder / name).read_bytes(), name
        for setting in range(4):
            histories = (
                results.result(setting).history for results in (study.load(folder), unbroken)
            )
            assert all((a == b).all() for a, b in zip(*histories, strict=True))

    return compare


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(_chunking, "MOST_RUNS", 128)


@pytest.fixture
def no_report(monkeypatch):
    """Drawing takes longer than these studies do."""
    monkeypatch.setattr("jaxpso.study._report.write_report", lambda *_: None)
