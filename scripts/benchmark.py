"""jaxpso beside its peers, in one run, as Markdown tables. Needs the `bench` extra.

It uses whatever device JAX picks, so it runs unchanged on a GPU; the NumPy peers stay on the CPU.
"""

import argparse
import contextlib
import importlib
import tempfile

SECTIONS = {
    "headline": "IEEE 118 against pyswarms and batched NumPy, and all cores against one",
    "throughput": "runs per second at equal work, for each peer, run count and size",
    "quality": "the four problems: gap against time",
    "scaling": "time and peak memory as runs and size grow",
    "latency": "compile time of each built-in case, and the commands that must be quick",
}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog="sections:\n" + "\n".join(f"  {name:12}{text}" for name, text in SECTIONS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("sections", nargs="*", metavar="SECTION", help="by default, all")
    parser.add_argument("--quick", action="store_true", help="small sizes, to try it out")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"no section {min(unknown)!r}; choose from {', '.join(SECTIONS)}")

    import jax

    from jaxpso._engine.driver import default_workers

    device = jax.devices()[0].device_kind
    print(f"JAX {jax.__version__} on {device}, {default_workers()} workers")
    # pyswarms writes a log into the working folder.
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for name in options.sections or SECTIONS:
            print(f"\n## {name}: {SECTIONS[name]}")
            importlib.import_module(f"benchmarks.{name}").run(options.quick)


if __name__ == "__main__":
    main()
