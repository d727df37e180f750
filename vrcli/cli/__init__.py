"""Typer commands and Rich output. Each command imports what it needs, so that `vrmc --help` is quick."""

import gc
import io
import os
import signal
import sys

from vrcli.execution import GC_THRESHOLD, ONE_BLAS_THREAD


def main() -> None:
    os.environ.update(ONE_BLAS_THREAD)
    # No plugin of pydantic's has a say in a config, and the search for them reads every installed package.
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "__all__")
    gc.set_threshold(GC_THRESHOLD)
    # Batch schedulers send SIGTERM at their time limit. Like Ctrl-C, it leaves time to print and to save.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")
    try:
        from vrcli.cli.app import app

        app(prog_name="vrmc")
    except KeyboardInterrupt:
        sys.exit(130)
    finally:
        # The interpreter would otherwise search all of SymPy for garbage on its way out.
        gc.freeze()
