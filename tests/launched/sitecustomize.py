"""Makes a launched process fail if Gloo's threads outlive it. Left alone, they abort it only now and then."""

import atexit
import os
import sys
from contextlib import suppress
from pathlib import Path


@atexit.register  # Registered first, it runs last.
def refuse_gloo_threads():
    for name in Path("/proc/self/task").glob("*/comm"):
        with suppress(OSError):  # The thread has just ended.
            if "gloo" in name.read_text():
                print(f"A thread is still running at exit: {name.read_text()}", file=sys.stderr, flush=True)
                os._exit(1)
