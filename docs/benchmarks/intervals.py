"""How often the 95% intervals hold the true mean: python -m docs.benchmarks.intervals."""

from docs.tools.publish import publish_result
from tests.oracles.intervals import OTHERS, SKEWED, coverage

if __name__ == "__main__":
    shares = {(name, n): coverage(name, n, 20_000) for name in SKEWED | OTHERS for n in (13, 52)}
    for (name, weeks), share in shares.items():
        print(f"{name}, {weeks} weeks: {share:.1%}")
    span = f"{min(shares.values()):.0%} to {max(shares.values()):.0%}"
    publish_result("intervals", f"They hold the true mean in {span} of trials")
