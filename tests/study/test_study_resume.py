"""However a study is stopped or shared out, it ends with the same files."""

import errno
import json
import os
import shutil
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest

from jaxpso import InputError, study
from jaxpso._arrays import DamagedError, read_arrays, write_arrays
from jaxpso.study._folder import Folder

pytestmark = pytest.mark.usefixtures("no_report")


@pytest.fixture(autouse=True)
def shared_compilations(tmp_path_factory, monkeypatch):
    """For the processes that these tests start."""
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path_factory.getbasetemp() / "xla"))
    monkeypatch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")


def contents(folder):
    return {f: (f.read_bytes(), f.stat().st_mtime_ns) for f in folder.rglob("*") if f.is_file()}


def stopped_early(sweep_file, folder):
    cancel = threading.Event()
    return study.run(
        sweep_file, folder, cancel=cancel, progress=lambda done, _: done > 1700 and cancel.set()
    )


@pytest.mark.slow
def test_a_kill_loses_nothing_that_was_saved(sweep_file, tmp_path, assert_as_unbroken):
    script = f"""
import os, jaxpso.study
jaxpso.study._chunking.MOST_RUNS = 128
writes = []
def die_while_writing(descriptor):
    writes.append(descriptor)
    if len(writes) == 20:
        os.kill(os.getpid(), 9)
os.fsync = die_while_writing
jaxpso.study.run({str(sweep_file)!r}, {str(tmp_path)!r})
"""
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode != 0
    assert not (tmp_path / "runs.csv").exists()
    saved = {file: held for file, held in contents(tmp_path).items() if file.suffix == ".npz"}
    assert len(saved) == 18
    assert list(tmp_path.rglob("*.partial"))

    study.run(sweep_file, tmp_path)
    assert saved.items() <= contents(tmp_path).items()
    assert not list(tmp_path.rglob("*.partial"))
    assert_as_unbroken(tmp_path)


@pytest.mark.slow
def test_ctrl_c(cli, sweep_file, tmp_path, small_chunks, monkeypatch, assert_as_unbroken):
    write, written = Folder.write, []

    def interrupting(self, setting, runs, *rest):
        write(self, setting, runs, *rest)
        written.append(len(runs))
        if len(written) == 9:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(Folder, "write", interrupting)
    code, _, err = cli("run", sweep_file, "--out", tmp_path)
    saved = sum(written)
    assert code == 130
    assert f"interrupted with {saved:,} of 6,000 runs saved; the same command goes on" in err
    code, out, _ = cli("run", sweep_file, "--out", tmp_path)
    assert (code, sum(written)) == (0, 6000)
    assert f"({saved:,} were saved before)" in out
    assert_as_unbroken(tmp_path)


@pytest.mark.parametrize("full_at", ["study.json", "chunks/.00002", "runs.csv"])
@pytest.mark.usefixtures("no_report")
def test_a_full_disk(cli, sweep_file, tmp_path, monkeypatch, assert_as_unbroken, full_at):
    def fsync(_):
        if any(full_at in file.as_posix() for file in tmp_path.rglob("*.partial")):
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        code, _, err = cli("run", sweep_file, "--out", tmp_path)
    assert code == 2
    assert "No space left on device" in err
    assert not [*tmp_path.rglob("*.partial"), *tmp_path.glob("runs.csv")]
    assert cli("run", sweep_file, "--out", tmp_path).code == 0
    assert_as_unbroken(tmp_path)


def test_lost_damaged_and_overlapping_chunks(sweep_file, unbroken, tmp_path, assert_as_unbroken):
    shutil.copytree(unbroken.folder, tmp_path, dirs_exist_ok=True)
    first, *_, last = sorted((tmp_path / "chunks").iterdir())
    first.unlink()
    last.write_bytes(last.read_bytes()[:-40])
    fields = vars(unbroken.result(1)).items()
    rows = {name: array[500:700] for name, array in fields if hasattr(array, "shape")}
    Folder(tmp_path).write(1, range(500, 700), rows, 0.0)
    assert not study.load(tmp_path).complete
    study.run(sweep_file, tmp_path, workers=1)
    assert_as_unbroken(tmp_path)


def test_every_flipped_bit_is_harmless_or_found(tmp_path):
    file = tmp_path / "chunk.npz"
    arrays = {"cost": np.arange(1500.0), "feasible": np.ones(3, bool)}  # past zipfile's read-ahead
    write_arrays(file, "chunk", 1, {}, arrays)
    whole, found = file.read_bytes(), 0
    data = whole.index(arrays["cost"].tobytes())
    with file.open("r+b", buffering=0) as stored:
        for at in (*range(data + 8), *range(data + 11992, len(whole))):
            for bit in range(8):
                os.pwrite(stored.fileno(), bytes([whole[at] ^ 1 << bit]), at)
                try:
                    np.testing.assert_equal(read_arrays(file, "chunk", 1)[1], arrays)
                except DamagedError:
                    found += 1
            os.pwrite(stored.fileno(), whole[at : at + 1], at)
    assert found > 4000


def test_a_study_that_fails_before_its_first_chunk_leaves_the_folder_free(
    cli, sweep_file, tmp_path, monkeypatch
):
    def refuse(*_):
        raise RuntimeError("can't start new thread")

    with monkeypatch.context() as patch:
        patch.setattr("jaxpso.study._pools.ThreadPoolExecutor.submit", refuse)
        code, _, err = cli("run", sweep_file, "--out", tmp_path)
    assert (code, err.count("\n"), "use fewer workers" in err) == (2, 1, True)
    assert [file.name for file in tmp_path.iterdir()] == [".lock"]


def test_an_unfinished_study_loads_as_far_as_it_got(sweep_file, unbroken, tmp_path, small_chunks):
    results = stopped_early(sweep_file, tmp_path)
    assert not results.complete
    cost = results.result(0).cost
    assert (cost == unbroken.result(0).cost[: len(cost)]).all()
    assert results.summary[0]["runs"] == len(cost)
    assert results.summary[3]["runs"] == 0
    assert len(results.runs["inertia"]) == len(results.runs["cost"]) < 6000
    assert all(row["second"] != 3 for row in results.comparisons)
    with pytest.raises(InputError, match="no runs yet"):
        results.result(3)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("seed = 3", "seed = 4", "seed = 3, not 4"),
        ("runs = 1500", "runs = 1501", "runs = 1500, not 1501"),
        ("seed = 3", "seed = 3\nsocial = 1.5", "social = .*, not 1.5"),
        ("[2, 4]", "[4, 2]", "a different sweep"),
        ("ieee14", "ieee30", "a different problem, case data"),
        ("seed = 3", "seed = 3\nzero-injection = true", "options of the case"),
    ],
)
def test_another_studys_folder_is_left_untouched(sweep_file, unbroken, tmp_path, old, new, message):
    other = tmp_path / "other.toml"
    other.write_text(sweep_file.read_text().replace(old, new))
    before = contents(unbroken.folder)
    with pytest.raises(InputError, match=f"holds another study, with .*{message}"):
        study.run(other, unbroken.folder)
    assert contents(unbroken.folder) == before


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("runs.csv", "mine", "runs.csv from other work"),
        ("study.json", "[1]", "damaged, or not from jaxpso"),
        ("study.json", '{"format": 1}', "damaged, or not from jaxpso"),
        ("study.json", '{"format": 2}', "has format 2"),
    ],
)
def test_other_work_is_left_untouched(sweep_file, tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    before = contents(tmp_path)
    with pytest.raises(InputError, match=message):
        study.run(sweep_file, tmp_path)
    assert contents(tmp_path) == before


@pytest.mark.slow
def test_a_folder_in_use_is_left_untouched(sweep_file, tmp_path, assert_as_unbroken):
    outcomes = []

    def second_process(*_):
        if not outcomes:
            before = contents(tmp_path)
            command = [sys.executable, "-m", "jaxpso", "run", sweep_file, "--out", tmp_path]
            outcomes.append(subprocess.run(command, capture_output=True, text=True, check=False))
            assert contents(tmp_path) == before

    study.run(sweep_file, tmp_path, progress=second_process)
    assert outcomes[0].returncode == 2
    assert "in use by another process" in outcomes[0].stderr
    assert_as_unbroken(tmp_path)


def test_versions_are_not_mixed(sweep_file, tmp_path, small_chunks):
    record = stopped_early(sweep_file, tmp_path).record
    record["versions"]["jax"] = "0.0.1"
    (tmp_path / "study.json").write_text(json.dumps(record))
    with pytest.raises(InputError, match=r"begun with jax 0\.0\.1"):
        study.run(sweep_file, tmp_path)


@pytest.mark.slow
def test_four_devices_give_the_results_of_one(python, sweep_file, tmp_path, unbroken):
    file = tmp_path / "study.toml"
    file.write_text("history = 0" + sweep_file.read_text())  # one program a device to compile
    script = f"""
import jaxpso.study
from jaxpso._engine.run import program
jaxpso.study._chunking.MOST_RUNS = 128
build, devices = program._build, set()
def watched(form, types, layout, batch, device, deadline):
    devices.add(device)
    return build(form, types, layout, batch, device, deadline)
program._build = watched
jaxpso.study.run({str(file)!r}, {str(tmp_path)!r})
print(len(devices))
"""
    assert python(script, JAX_NUM_CPU_DEVICES="4", JAX_PLATFORMS="cpu").strip() == "4"
    for name in ("runs.csv", "positions.npz", "summary.csv"):
        assert (tmp_path / name).read_bytes() == (unbroken.folder / name).read_bytes()


@pytest.fixture
def dask(tmp_path_factory):
    """Starts a scheduler and workers on 127.0.0.1: dask(2) -> address, scheduler, workers."""
    pytest.importorskip("distributed")
    folder, started = tmp_path_factory.mktemp("dask"), []
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]

    def start(role, *options):
        command = [sys.executable, "-m", f"distributed.cli.dask_{role}", *local, *options]
        with (folder / f"{len(started)}.log").open("w") as log:
            started.append(subprocess.Popen(command, cwd=folder, stderr=log))
        return started[-1]

    def cluster(workers):
        file = folder / "scheduler.json"
        scheduler = start("scheduler", "--port", "0", "--scheduler-file", file)
        while not (file.exists() and file.read_text().endswith("}")):
            assert scheduler.poll() is None
            time.sleep(0.05)
        address = json.loads(file.read_text())["address"]
        options = address, "--nthreads", "1", "--no-nanny", "--local-directory", folder
        return address, scheduler, [start("worker", *options) for _ in range(workers)]

    yield cluster
    for process in started:
        process.kill()
        process.wait()


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_and_then_its_scheduler(
    cli, dask, sweep_file, tmp_path, small_chunks, monkeypatch, assert_as_unbroken
):
    from distributed import Client

    address, scheduler, workers = dask(2)
    with Client(address, set_as_default=False) as client:
        client.wait_for_workers(2, timeout=120)

    def kill_a_worker(done, total):
        if done > total / 3 and workers[0].poll() is None:
            workers[0].kill()
            workers[0].wait()

    with monkeypatch.context() as patch:
        patch.setattr("jaxpso.study._pools.ThreadPoolExecutor", None)  # nothing runs here
        study.run(sweep_file, tmp_path / "a", scheduler=address, progress=kill_a_worker)
    assert [worker.poll() is None for worker in workers] == [False, True]
    assert_as_unbroken(tmp_path / "a")

    monkeypatch.setattr("jaxpso.study._pools._CONNECT_SECONDS", 1)
    with pytest.raises(ConnectionError, match="scheduler was lost"):
        study.run(
            sweep_file,
            tmp_path / "b",
            scheduler=address,
            progress=lambda done, _: done > 2000 and scheduler.kill(),
        )
    assert study.run(sweep_file, tmp_path / "b").complete
    assert_as_unbroken(tmp_path / "b")

    code, _, err = cli("run", sweep_file, "--out", tmp_path / "c", "--scheduler", address)
    assert (code, "no Dask scheduler at" in err) == (2, True)
    assert not (tmp_path / "c").exists()


@pytest.mark.slow
def test_stopping_a_study_frees_the_workers_of_a_cluster(dask, tmp_path):
    from distributed import Client

    address, *_ = dask(1)
    endless = {"problem": "pmu", "case": "ieee14", "method": "classic", "iterations": 10**9}
    cancel = threading.Event()
    with Client(address, set_as_default=False) as client:
        client.wait_for_workers(1, timeout=120)

        def interrupt_once_busy():
            while not any(client.run(lambda dask_worker: len(dask_worker.active_keys)).values()):
                time.sleep(0.05)
            cancel.set()

        threading.Thread(target=interrupt_once_busy, daemon=True).start()
        assert not study.run(endless, tmp_path, scheduler=address, cancel=cancel).complete
        assert client.submit(abs, -1).result(timeout=300) == 1  # on the worker's only thread
