"""The cost and the time of N-1 security: python -m docs.benchmarks.security case2000|rts."""

import tempfile

from docs.benchmarks.harness import run_command, run_part
from docs.benchmarks.scale import timed_run
from docs.tools.publish import publish_result


def rts():
    seconds = {}
    for outages in ("none", "all"):
        command = ["run", "rts", "--recourse", "redispatch", "--contingencies", outages]
        usage, methods = timed_run(command)
        seconds[outages] = usage.wall_seconds
        print(f"  perfect foresight: {methods['prescribed']['perfect_foresight_cost']:,.0f} $/h")
    print(f"Outages take {seconds['all'] / seconds['none']:.2f} times as long.")


def case2000():
    for outages in ("none", "all"):
        with tempfile.TemporaryDirectory() as folder:
            usage = run_command(["solve", "case2000", "--contingencies", outages], folder)
        print(f"solve case2000 --contingencies {outages}: {usage}")
    publish_result("security case2000", f"{usage.wall_seconds:.0f} s")


if __name__ == "__main__":
    run_part({"case2000": case2000, "rts": rts})
