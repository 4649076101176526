"""A training run as versioned JSON, exact to the last bit, so that it can go on later."""

import hashlib
from collections.abc import Callable, Iterable
from dataclasses import asdict
from typing import Any, NamedTuple

import pandas as pd

from pomodel import InputError
from pomodel.files import PathLike, to_json, write_json
from sensitivity.core import WarmStarts
from training.loop.losses import CVaR, ExceedanceCost
from training.loop.redispatch_loss import RedispatchCost
from training.loop.trainer import Progress, Training, progress_of
from training.migrations import CHECKPOINT
from training.policy import policy_file
from training.policy.own_maps import MapFactory
from training.scoring.outcomes import with_numbers

_PLAIN = ("samples", "seconds", "fallbacks", "infeasible", "failed")


class Checkpoint(NamedTuple):
    """`outcomes` are the test results, once the method has them."""

    training: Training
    fitted: bool = False
    outcomes: pd.DataFrame | None = None


def save_checkpoint(checkpoint: Checkpoint, path: PathLike) -> None:
    """Write a checkpoint. That of a fitted method needs no warm starts."""
    run = checkpoint.training
    table = checkpoint.outcomes
    progress = progress_of(run)
    starts = Progress() if checkpoint.fitted else progress
    content = {name: getattr(run, name) for name in _PLAIN} | {
        "records": progress.records,
        "state": progress.state,
        "policy": policy_file.to_dict(run.policy),
        "loss": None if run.loss is None else {"kind": type(run.loss).__name__, **asdict(run.loss)},
        "batch_starts": starts.batch_starts.stored(),
        "sample_starts": starts.sample_starts.stored(),
        "fitted": checkpoint.fitted,
        "outcomes": None,
    }
    if table is not None:
        content["outcomes"] = table.astype(object).where(table.notna(), None).to_dict("split")
    header = CHECKPOINT.header | {"sha256": _digest(content)}
    write_json(path, header | {"content": content}, indent=None)


def load_checkpoint(
    path: PathLike, own_kinds: Callable[[], Iterable[type]] = tuple, map: MapFactory | None = None
) -> Checkpoint:
    """Read a checkpoint. `own_kinds` gives a user's map, shape and loss classes, if need be."""
    content = _verified_content(path)
    loss = content["loss"]
    policy = content["policy"]
    kinds = {
        kind.__name__: kind for kind in (CVaR, ExceedanceCost, RedispatchCost, *policy_file.KINDS)
    }
    parts = policy["map"] if map is None else None, policy["shape"], loss
    named = [part["kind"] for part in parts if part is not None]
    if not set(named) <= set(kinds):
        kinds |= {kind.__name__: kind for kind in own_kinds()}
    for name in named:
        if name not in kinds:
            raise InputError(f"{path} was made with a {name}, which its method no longer uses.")
    batch_starts = WarmStarts.restored(content["batch_starts"])
    sample_starts = WarmStarts.restored(content["sample_starts"])
    run = Training(
        policy_file.from_dict(policy, kinds.values(), map),
        None if loss is None else kinds[loss.pop("kind")](**loss),
        _progress=Progress(content["records"], content["state"], batch_starts, sample_starts),
        **{name: content[name] for name in _PLAIN},
    )
    if content["outcomes"] is None:
        return Checkpoint(run, content["fitted"])
    table = pd.DataFrame(**content["outcomes"]).rename_axis("context")
    return Checkpoint(run, content["fitted"], with_numbers(table))


def _verified_content(path: PathLike) -> dict[str, Any]:
    try:
        data = CHECKPOINT.read_as_stored(path)
        if data.get("sha256") != _digest(data.get("content")):
            raise InputError(f"{path} is damaged: its checksum does not match.")
    except InputError as error:
        raise InputError(f"{error} Delete that file to train its method afresh.") from None
    return CHECKPOINT.migrated(data, path)["content"]


def _digest(content: Any) -> str:
    return hashlib.sha256(to_json(content).encode()).hexdigest()
