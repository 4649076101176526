"""The installed PyPSA: its version, and how to call it without side effects."""

import logging
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pomodel.io.imported import import_optional


def release(version: str | None = None) -> tuple[int, ...]:
    """Return (1, 4) for the version "1.4.2". By default that is the installed PyPSA's."""
    version = import_optional("pypsa").__version__ if version is None else version
    return tuple(int(number) for number in re.findall(r"\d+", version)[:2])


@contextmanager
def offline_pypsa() -> Iterator[Any]:
    """Give PyPSA, but keep it from asking GitHub for updates and from setting up the root logger.

    Its warnings of changes in its later versions are dropped, since our users can do nothing there.
    """
    pypsa = import_optional("pypsa")
    root = logging.getLogger()
    logger = logging.getLogger("pypsa")
    level = logger.level
    handler = logging.NullHandler()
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
