import gc
import os
import signal
import subprocess
import sys
from typing import NamedTuple

import jax
import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")

# A job in the background inherits an ignored Ctrl-C, and the tests of it would never end.
signal.signal(signal.SIGINT, signal.default_int_handler)

# Everything must work under JAX's strictest rules.
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")

# Tracing makes many objects that live on, and Python would search them for cycles again and again.
gc.set_threshold(100_000)


def pytest_configure(config):
    """Compiling takes most of the quick tests' time, so they use XLA's quicker code generator.

    The slow tests compile as users do, and so do all tests on a JAX without these flags.
    """
    if config.option.markexpr == "not slow" and jax.__version_info__ < (0, 11):
        os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"  # for the processes that tests start
        jax.config.update("jax_traceback_in_locations_limit", 0)
        os.environ.setdefault(
            "XLA_FLAGS",
            "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1 "
            "--xla_backend_optimization_level=1 --xla_llvm_disable_expensive_passes=true",
        )


@pytest.fixture(scope="session", autouse=True)
def private_compilation_cache(tmp_path_factory):
    """Commands under test share one cache, and leave the developer's alone."""
    os.environ["XDG_CACHE_HOME"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture
def no_programs(monkeypatch):
    """Hides the programs of earlier tests. Calling it hides this test's own too."""
    from jaxpso._engine.xla import retracing

    def forget():
        fresh = jax.jit(lambda: retracing._Programs(256))
        monkeypatch.setattr(retracing, "_programs", fresh)

    forget()
    return forget


@pytest.fixture
def compilations(monkeypatch):
    """A list that gains an entry for each search program compiled during the test."""
    from jaxpso._engine.run import program

    build, built = program._build, []
    monkeypatch.setattr(program, "_build", lambda *given: built.append(1) or build(*given))
    return built


class Outcome(NamedTuple):
    code: int
    out: str
    err: str


@pytest.fixture
def cli(capsys):
    """Run the command in this process: cli("pmu", "ieee14") -> (code, out, err)."""
    from jaxpso.cli import main

    def run(*arguments):
        with pytest.raises(SystemExit) as ended:
            main([str(argument) for argument in arguments])
        return Outcome(ended.value.code or 0, *capsys.readouterr())

    return run


@pytest.fixture
def python():
    """Run a script in a new process, with further environment variables, and return its output."""

    def run(script, **environment):
        done = subprocess.run(
            [sys.executable, "-c", script],
            env={**os.environ, **environment},
            capture_output=True,
            text=True,
            check=False,
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run
