"""The start of `p-all`."""

from typing import Any

from training.methods.paper import TrainedBox


def paper_preset(task: Any, sampler: Any) -> Any:
    return TrainedBox().start(task)
