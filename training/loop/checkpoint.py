"""A training run as versioned JSON, exact to the last bit, so that it can go on later."""

import hashlib
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pomodel import InputError
from pomodel.engine.screening import Screen
from pomodel.engine.series import Memory
from pomodel.files import PathLike, read_json, to_json, write_json
from sensitivity.solve.checked import Guess
from training.loop.losses import CVaR, ExceedanceCost
from training.loop.trainer import Training
from training.policy import policy_file
from training.scoring.evaluation import FIGURES

FORMAT, VERSION = "pomodel-checkpoint", 1
_LOSSES = {"CVaR": CVaR, "ExceedanceCost": ExceedanceCost}
_PLAIN = ("samples", "seconds", "fallbacks", "infeasible", "failed", "_records", "_state")


class Checkpoint(NamedTuple):
    """`outcomes` are the test results, once the method has them."""

    training: Training
    fitted: bool = False
    outcomes: pd.DataFrame | None = None


def save_checkpoint(checkpoint: Checkpoint, path: PathLike) -> None:
    run, table = checkpoint.training, checkpoint.outcomes
    content = {name.lstrip("_"): getattr(run, name) for name in _PLAIN} | {
        "policy": policy_file.to_dict(run.policy),
        "loss": run.loss and {"kind": type(run.loss).__name__, **asdict(run.loss)},
        "memory": vars(Memory() if checkpoint.fitted else run._memory),
        "fitted": checkpoint.fitted,
        "outcomes": None
        if table is None
        else table.astype(object).where(table.notna(), None).to_dict("split"),
    }
    header = {"format": FORMAT, "version": VERSION, "sha256": _digest(content)}
    write_json(path, header | {"content": content}, indent=None)


def load_checkpoint(path: PathLike) -> Checkpoint:
    try:
        data = read_json(path, "checkpoint")
        policy_file.check_version(data, path, FORMAT, VERSION)
        if data.get("sha256") != _digest(data.get("content")):
            raise InputError(f"{path} is damaged: its checksum does not match.")
    except InputError as error:
        raise InputError(f"{error} Delete that file to train its method afresh.") from None
    content = data["content"]
    loss, memory, table = content["loss"], content["memory"], content["outcomes"]
    screens = [
        Screen(tuple(lines), tuple(providers), guess and Guess(*map(np.array, guess)))
        for lines, providers, guess in memory["screens"]
    ]
    run = Training(
        policy_file.from_dict(content["policy"]),
        loss and _LOSSES[loss.pop("kind")](**loss),
        _memory=Memory(np.array(memory["keys"]), screens),
        **{name: content[name.lstrip("_")] for name in _PLAIN},
    )
    if table is not None:
        table = pd.DataFrame(**table).rename_axis("context").astype(dict.fromkeys(FIGURES, float))
    return Checkpoint(run, content["fitted"], table)


def _digest(content: Any) -> str:
    return hashlib.sha256(to_json(content).encode()).hexdigest()
