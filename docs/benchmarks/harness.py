"""What the benchmarks share: clocks, memory gauges, and the choice of a part to run."""

import contextlib
import multiprocessing
import os
import resource
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import psutil
from threadpoolctl import threadpool_limits

ROOT = Path(__file__).parents[2]


class Usage(NamedTuple):
    """What a command took, together with its workers."""

    wall_seconds: float
    cpu_seconds: float
    peak_mb: float

    def __str__(self):
        return f"{self.wall_seconds:.1f} s, {self.cpu_seconds:.1f} s of CPU, {self.peak_mb:.0f} MB"


def timed(function, *arguments, **options):
    """Call the function, and return its result and the seconds that it took."""
    began = time.perf_counter()
    result = function(*arguments, **options)
    return result, time.perf_counter() - began


def run_command(arguments, folder, tree=ROOT):
    """Run `pomodel` from a source tree in a folder, and return its `Usage`."""
    command = [sys.executable, "-m", "cases", *map(str, arguments)]
    environment = os.environ | {"PYTHONPATH": str(Path(tree).resolve())}
    log_file = Path(folder, "output.txt")
    cpu_before = _cpu_seconds_of_children()
    began = time.perf_counter()
    peak_mb = 0
    with log_file.open("w") as log:
        process = psutil.Popen(command, cwd=folder, env=environment, stdout=log, stderr=log)
        while process.poll() is None:
            with contextlib.suppress(psutil.NoSuchProcess, psutil.TimeoutExpired):
                members = [process, *process.children(recursive=True)]
                peak_mb = max(peak_mb, sum(map(resident_mb, members)))
                process.wait(0.2)
    wall_seconds = time.perf_counter() - began
    if process.returncode != 0:
        raise subprocess.SubprocessError(f"{command} failed:\n{log_file.read_text()}")
    return Usage(wall_seconds, _cpu_seconds_of_children() - cpu_before, peak_mb)


def _cpu_seconds_of_children():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def resident_mb(process=None):
    """The memory that a process holds now. By default it is this process."""
    return (process or psutil.Process()).memory_info().rss / 2**20


def peak_mb():
    """The most memory that this process has held."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def in_new_process(function, *arguments):
    """Call the function in a fresh process, so that no earlier work adds to its peak memory."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(function, *arguments).result()


def run_part(parts):
    """Run the part that the command line names, with the arguments after that name."""
    if len(sys.argv) < 2 or sys.argv[1] not in parts:
        sys.exit(f"Name one of these parts: {', '.join(parts)}.")
    sys.stdout.reconfigure(line_buffering=True)
    with threadpool_limits(1):
        return parts[sys.argv[1]](*sys.argv[2:])
