"""D'Agostino and Pearson's test of normality.

`scipy.stats.normaltest` gives the same p-values, but importing it takes half a second.
"""

import numpy as np

from sensitivity.sparse import Array

LEVEL = 0.01

FEWEST_ROWS = 500
"""A few hundred rows could hide heavy tails, so they never pass."""


def look_normal(residuals: Array) -> bool:
    """Return whether skewness and kurtosis are normal, in each column and in their sum."""
    columns = np.vstack([residuals.T, residuals.sum(axis=1)])
    if len(residuals) < FEWEST_ROWS or columns.std(axis=1).min() < 1e-6:
        return False
    return bool(p_values(columns).min() > LEVEL / len(columns))


def p_values(samples: Array) -> Array:
    """Return the p-value of each sample, whose values lie along the last axis."""
    n = float(samples.shape[-1])
    z = (samples - samples.mean(axis=-1, keepdims=True)) / samples.std(axis=-1, keepdims=True)
    squares = z**2
    skewness = (squares * z).mean(axis=-1)
    kurtosis = (squares**2).mean(axis=-1)
    statistic = _z_of_skewness(skewness, n) ** 2 + _z_of_kurtosis(kurtosis, n) ** 2
    return np.exp(-statistic / 2)  # the tail of χ² with two degrees of freedom


def _z_of_skewness(skewness: Array, n: float) -> Array:
    """Make the skewness of n normal values standard normal, by D'Agostino's transformation."""
    y = skewness * np.sqrt((n + 1) * (n + 3) / (6 * (n - 2)))
    beta = 3 * (n**2 + 27 * n - 70) * (n + 1) * (n + 3) / ((n - 2) * (n + 5) * (n + 7) * (n + 9))
    w_squared = np.sqrt(2 * (beta - 1)) - 1
    return np.arcsinh(y * np.sqrt((w_squared - 1) / 2)) / np.sqrt(np.log(w_squared) / 2)


def _z_of_kurtosis(kurtosis: Array, n: float) -> Array:
    """Make the kurtosis of n normal values standard normal, as Anscombe and Glynn do."""
    mean = 3 * (n - 1) / (n + 1)
    variance = 24 * n * (n - 2) * (n - 3) / ((n + 1) ** 2 * (n + 3) * (n + 5))
    skewness = 6 * (n**2 - 5 * n + 2) / ((n + 7) * (n + 9))
    skewness *= np.sqrt(6 * (n + 3) * (n + 5) / (n * (n - 2) * (n - 3)))
    a = 6 + 8 / skewness * (2 / skewness + np.sqrt(1 + 4 / skewness**2))
    x = (kurtosis - mean) / np.sqrt(variance)
    root = np.cbrt((1 - 2 / a) / (1 + x * np.sqrt(2 / (a - 4))))
    return (1 - 2 / (9 * a) - root) / np.sqrt(2 / (9 * a))
