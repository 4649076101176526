"""The AC OPF against PGLib's baseline.

python -m tests.benchmarks.ac pglib [CASE...]
"""

import re
import sys
import time
import warnings

from threadpoolctl import threadpool_limits

from pomodel import RobustOPF, SolverError, System, read_network
from pomodel.grid.readers.packages import packaged_path
from sensitivity import InfeasibleError


def baseline():
    """The AC cost of each case by name, with its number of buses."""
    text = (packaged_path("pglib:case5_pjm").parent / "BASELINE.md").read_text()
    rows = re.findall(r"\| pglib_opf_(\w+) \| (\d+) \| \d+ \| \S+ \| (\S+) \|", text)
    return {name: (int(buses), float(cost)) for name, buses, cost in rows}


def pglib(*names):
    warnings.simplefilter("ignore")
    known = baseline()
    for name in names or [name for name in known if known[name][0] <= 3000 and "__" not in name]:
        began = time.perf_counter()
        try:
            system = System(read_network(f"pglib:{name}", ac=True), ac=True)
            cost = RobustOPF(system, regularization=0).solve().objective
            found = f"{cost:14,.1f} $/h {cost / known[name][1] - 1:+9.4%}"
        except (InfeasibleError, SolverError) as error:
            found = str(error)
        print(f"{name:20} {found} {time.perf_counter() - began:6.1f} s", flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        {"pglib": pglib}[sys.argv[1]](*sys.argv[2:])
