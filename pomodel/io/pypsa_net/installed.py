"""The installed PyPSA: its version, and how to call it without side effects."""

import logging
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pomodel.io.imported import optional


def release(version: str | None = None) -> tuple[int, ...]:
    """(1, 4) for "1.4.2". By default, that of the installed PyPSA."""
    version = optional("pypsa").__version__ if version is None else version
    return tuple(int(number) for number in re.findall(r"\d+", version)[:2])


@contextmanager
def offline_pypsa() -> Iterator[Any]:
    """Left alone, PyPSA asks GitHub for updates at each load, and sets up the root logger.

    It also warns of changes in its own later versions, which a user of ours can do nothing about.
    """
    pypsa, root, logger = optional("pypsa"), logging.getLogger(), logging.getLogger("pypsa")
    handler, level = logging.NullHandler(), logger.level
    root.addHandler(handler)
    logger.setLevel(logging.CRITICAL)
    try:
        with (
            pypsa.option_context("general.allow_network_requests", False),
            warnings.catch_warnings(action="ignore", category=FutureWarning),
        ):
            yield pypsa
    finally:
        root.removeHandler(handler)
        logger.setLevel(level)
