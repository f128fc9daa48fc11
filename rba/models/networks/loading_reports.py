"""What `transformers` says while it loads and saves: hidden, or put in one line."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from transformers.utils import logging

from rba.errors import RbaError, first_line
from rba.utils.compat import without_loading_bars


@contextmanager
def quiet_transformers() -> Iterator[None]:
    """Hide loading reports and bars. Callers check the loaded keys themselves."""
    verbosity = logging.get_verbosity()
    logging.set_verbosity_error()
    try:
        with without_loading_bars():
            yield
    finally:
        logging.set_verbosity(verbosity)


@contextmanager
def missing_packages(name: str) -> Iterator[None]:
    """Some backbones need a package of their own, as DiNAT needs natten."""
    try:
        yield
    except ImportError as error:
        if needed := re.search(r"requires the (\S+) library", str(error)):
            raise RbaError(f"{name} needs the package {needed[1]}. Install it, or use another model.") from error
        raise RbaError(f"{name} needs a package that is missing ({first_line(error)}). Install it.") from error
