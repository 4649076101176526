"""How often the 95% intervals hold the true mean of a known distribution."""

import numpy as np
from scipy import stats

from training.scoring.comparison import interval

SKEWED = {
    "exponential": stats.expon(),
    "gamma, shape 0.5": stats.gamma(0.5),
    "log-normal, sigma 0.5": stats.lognorm(0.5),
    "log-normal, sigma 1": stats.lognorm(1),
}
OTHERS = {"normal": stats.norm(), "log-normal, sigma 1.5": stats.lognorm(1.5)}


def coverage(name, weeks, trials):
    """The share of the trials whose interval holds the mean of the named distribution."""
    costs = (SKEWED | OTHERS)[name]
    samples = costs.rvs((trials, weeks), random_state=np.random.default_rng(1))
    _, low, high = np.transpose([interval(x, np.ones(weeks), np.arange(weeks)) for x in samples])
    return np.mean((low <= costs.mean()) & (costs.mean() <= high))
