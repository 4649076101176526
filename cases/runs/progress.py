"""Progress on standard error: a bar in a terminal, and else a few plain lines."""

import sys
import threading
import time
from typing import Self

from tqdm import tqdm

FIRST_SECONDS = 3.0
"""A phase that ends sooner writes no line. Each later line waits until the time has tripled."""


class Phase:
    """The progress of the work in a `with` block. A thread shows it, so it cannot look stuck."""

    def __init__(self, title: str, unit: str = "", total: int | None = None, shown: bool = True):
        self.title = title
        self.unit = unit
        self.total = total
        self.done = 0
        self.step = ""
        self._began = time.monotonic()
        self._ended = threading.Event()
        show = self._draw_bar if sys.stderr.isatty() else self._write_lines
        self._thread = threading.Thread(target=show, daemon=True) if shown else None

    def __enter__(self) -> Self:
        if self._thread is not None:
            self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._ended.set()
        if self._thread is not None:
            self._thread.join()

    def update(self, count: int) -> None:
        self.done += count

    def announce(self, step: str) -> None:
        """Say what is going on within the phase."""
        self.step = step

    def _write_lines(self) -> None:
        due = FIRST_SECONDS
        while not self._ended.wait(self._began + due - time.monotonic()):
            count = f"{self.done:,} of {self.total:,} {self.unit}s" if self.total else ""
            parts = filter(None, [self.step, count, f"{due:.0f} s"])
            print(f"{self.title}: {', '.join(parts)}", file=sys.stderr, flush=True)
            due *= 3

    def _draw_bar(self) -> None:
        counted = "{desc} {percentage:3.0f}%|{bar}| {n_fmt}/{total_fmt} {unit}s, {elapsed}"
        with tqdm(unit=self.unit, leave=False, delay=0.5, miniters=0, bar_format="") as bar:
            while not self._ended.wait(0.2):
                bar.total = self.total
                bar.bar_format = counted if self.total else "{desc} {elapsed}"
                bar.set_description_str(f"{self.title}: {self.step}".rstrip(), refresh=False)
                bar.update(self.done - bar.n)
