"""What N-1 security costs, and how long it takes: python -m docs.benchmarks.security [PART]..."""

import json
import sys
import tempfile
from pathlib import Path

from docs.benchmarks.scale import measured
from docs.tools.publish import publish_result


def rts():
    seconds = {}
    for outages in ("none", "all"):
        with tempfile.TemporaryDirectory() as out:
            options = ("--recourse", "redispatch", "--contingencies", outages, "--out", out)
            seconds[outages], memory = measured("run", "rts", *options)
            methods = json.loads(Path(out, "summary.json").read_text())["methods"]
        print(f"Contingencies {outages}: {seconds[outages]:.0f} s, {memory:.0f} MB")
        for name, row in methods.items():
            costs = row["operating_cost"], row["perfect_foresight_cost"], row["exceedance_rate"]
            print(f"  {name}:", "{:,.0f} $/h, foresight {:,.0f}, {:.1%} exceed".format(*costs))
    print(f"Outages take {seconds['all'] / seconds['none']:.2f} times as long.")


def case2000():
    for outages in ("none", "all"):
        figures = measured("solve", "case2000", "--contingencies", outages)
        print(f"solve case2000 --contingencies {outages}:", "{:.0f} s, {:.0f} MB".format(*figures))
    publish_result("security case2000", f"{figures[0]:.0f} s")


if __name__ == "__main__":
    sys.stdout.reconfigure(line_buffering=True)
    parts = {"case2000": case2000, "rts": rts}
    for part in sys.argv[1:] or parts:
        parts[part]()
