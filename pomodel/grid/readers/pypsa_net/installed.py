"""The installed PyPSA: its version, and how to call it without side effects."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pomodel.grid.readers.imported import optional


def release(version: str | None = None) -> tuple[int, ...]:
    """(1, 4) for "1.4.2". By default, that of the installed PyPSA."""
    version = optional("pypsa").__version__ if version is None else version
    return tuple(int(number) for number in re.findall(r"\d+", version)[:2])


@contextmanager
def offline_pypsa() -> Iterator[Any]:
    """Left alone, PyPSA asks GitHub for updates at each load, and sets up the root logger."""
    pypsa, root, logger = optional("pypsa"), logging.getLogger(), logging.getLogger("pypsa")
    handler, level = logging.NullHandler(), logger.level
    root.addHandler(handler)
    logger.setLevel(logging.CRITICAL)
    try:
        with pypsa.option_context("general.allow_network_requests", False):
            yield pypsa
    finally:
        root.removeHandler(handler)
        logger.setLevel(level)
