"""The `jaxpso` command. Its definitions defer slow imports, so that `--help` is quick."""

import sys
import time
from collections.abc import Sequence

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line, and exit: 0 for a feasible answer, 1 for none, 2 for bad input."""
    began = time.monotonic()
    if arguments is None:
        from jaxpso.cli._session import tune_process

        tune_process()
    from jaxpso._errors import options_as_in
    from jaxpso.cli._app import app

    try:
        with options_as_in("command"):
            app(arguments, prog_name="jaxpso", obj=began)
    except Exception as error:
        from jaxpso.cli._text import complain, explained

        if (message := explained(error)) is None:
            raise
        complain(message)
        sys.exit(2)
