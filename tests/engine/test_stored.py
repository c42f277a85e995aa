"""Compiled programs that a later process loads instead of tracing."""

import json
import os
import subprocess
import sys
import time

import jax
import pytest

import jaxpso
from jaxpso._engine.api.job import make_job
from jaxpso._engine.core import pytrees
from jaxpso._engine.run import program
from jaxpso._engine.xla import stored
from jaxpso.cases import load_pmu


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(stored, "_place", None)
    stored.keep_in(tmp_path, time.time())
    return tmp_path


def file_of(problem, **settings):
    job = make_job(problem, **settings)
    form, arrays = program.flattened(job.task, jax.random.key(0))
    described = program.description(form, pytrees.array_types(arrays), job.layout)
    return stored._file(described, jax.devices()[0])


def test_a_stored_program_is_not_traced_again_and_a_damaged_one_is_replaced(
    folder, monkeypatch, no_programs
):
    compile_, compiled = program._compile, []
    monkeypatch.setattr(program, "_compile", lambda *given: compiled.append(1) or compile_(*given))

    def costs_in_a_new_process():
        no_programs()
        return jaxpso.solve(load_pmu("ieee14"), 0, method="classic", iterations=3).cost.tolist()

    first = costs_in_a_new_process()
    assert (costs_in_a_new_process(), len(compiled)) == (first, 1)
    (file,) = folder.iterdir()
    content = bytearray(file.read_bytes())
    content[len(content) // 2] ^= 1
    file.write_bytes(content)
    assert (costs_in_a_new_process(), len(compiled)) == (first, 2)
    assert (costs_in_a_new_process(), len(compiled)) == (first, 2)


def test_the_programs_used_longest_ago_make_room_and_nothing_else_does(
    folder, monkeypatch, no_programs
):
    monkeypatch.setattr(stored, "_MOST_BYTES", 2**24)
    oldest, older, foreign = (folder / f"{name}-program" for name in ("a" * 64, "b" * 64, "my"))
    for used, file in enumerate((foreign, oldest, older)):
        file.write_bytes(bytes(2**23))
        os.utime(file, (used, used))
    jaxpso.solve(load_pmu("ieee14"), 0, method="classic", iterations=3)
    assert (oldest.exists(), older.exists(), foreign.exists()) == (False, True, True)
    assert len(list(folder.iterdir())) == 3


def test_whatever_changes_the_program_changes_its_file(folder, monkeypatch):
    grid = load_pmu("ieee14")
    files = [
        file_of(grid),
        file_of(load_pmu("ieee30")),
        file_of(load_pmu("ieee14", zero_injection=True)),
        file_of(load_pmu("ieee14", zero_injection=True, survive="line-outage")),
        file_of(grid, method="classic"),
        file_of(grid, changes={"particles": 9}),
        file_of(grid, changes={"transfer": "v2"}),
        file_of(grid, history=True),
    ]
    with jax.default_matmul_precision("bfloat16"):
        files.append(file_of(grid))
    assert file_of(load_pmu("ieee14"), changes={"social": 1.5}) == files[0]
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_max_isa=AVX2")
    files.append(file_of(grid))
    monkeypatch.setattr(stored.Path, "read_bytes", lambda _: b"another source")
    stored.keep_in(folder, time.time())
    files.append(file_of(grid))
    assert None not in files
    assert len(set(files)) == len(files)


def test_only_the_packages_own_code_is_stored(folder):
    class Ones(jaxpso.Problem):
        shape = (4,)

        def evaluate(self, x):
            return x.sum()

    assert file_of(Ones()) is None
    assert file_of(jaxpso.extend.with_hooks(Ones(), [])) is None


def test_nothing_is_stored_from_source_that_was_edited_after_the_start(folder):
    stored.keep_in(folder, os.stat(stored.__file__).st_mtime - 1)
    assert file_of(load_pmu("ieee14")) is None


@pytest.mark.skipif(os.name != "posix", reason="needs file modes")
def test_a_folder_that_others_can_write_to_is_not_used(folder, monkeypatch):
    monkeypatch.setattr(stored, "_place", None)
    folder.chmod(0o777)
    stored.keep_in(folder, time.time())
    assert file_of(load_pmu("ieee14")) is None


@pytest.mark.slow
def test_a_second_command_loads_what_the_first_stored(tmp_path):
    environment = {**os.environ, "XDG_CACHE_HOME": str(tmp_path)}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)

    def runs_and_file():
        command = [sys.executable, "-m", "jaxpso", "pmu", "ieee14", "--json"]
        done = subprocess.run(command, env=environment, capture_output=True, check=True)
        (file,) = (tmp_path / "jaxpso").glob("*-program")
        return json.loads(done.stdout)["runs"], file.stat()

    (first, written), (second, loaded) = runs_and_file(), runs_and_file()
    assert (first, written.st_ino) == (second, loaded.st_ino)  # a rewrite would replace the file
    assert loaded.st_mtime_ns > written.st_mtime_ns  # which marks it as used
