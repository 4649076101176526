"""A study: a system, the history to learn from, and the history to be judged on."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from pomodel import System
from pomodel.opf import REGULARIZATION
from sensitivity.sparse import Array, Index
from training import History, NormalErrors
from training.blocks import blocks

TEST_SAMPLES = 1000


@dataclass(frozen=True, eq=False, kw_only=True)
class Study:
    """`truth` is the true distribution of the errors, known where they are synthetic.

    `inputs` maps each file that was read to its SHA-256. `notes` are warnings about the data.
    """

    name: str
    system: System
    train: History
    test: History
    truth: NormalErrors | None = None
    regularization: float = REGULARIZATION
    seed: int = 0
    paper_batch_size: int = 20
    inputs: Mapping[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    def test_errors(self) -> Array:
        """Errors (contexts × samples × resources): many from the truth, or else the real one."""
        if self.truth is None:
            return self.test.errors_mw[:, None, :]
        sampler, rng = (
            replace(self.truth, samples=TEST_SAMPLES),
            np.random.default_rng([self.seed, 1, 1]),
        )
        return np.array([sampler(self.test, row, rng) for row in range(len(self.test))])

    def test_blocks(self) -> Index | None:
        """The blocks that a bootstrap keeps whole; None where contexts are independent."""
        return None if self.truth is not None else blocks(self.test, fewest=8)
