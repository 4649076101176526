"""Train a map through any layer: the paper's general problem, its equation 4."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd
from tqdm import trange

from pomodel import InputError, checks
from pomodel.display import Displayed
from sensitivity import Layer, ModelError, SensitivityError
from sensitivity.core import Array, Index, row_order
from training.loop.optimisers import Adam, Optimiser
from training.loop.step import GradientDescent
from training.policy.maps import Map
from training.policy.own_maps import as_map

VALIDATIONS = 20
_AT_ONCE = 128

OutputLoss = Callable[[tuple[Array, ...], Index], tuple[Any, Sequence[Any]]]


class Differentiable(Protocol):
    """A layer, such as `sensitivity.Layer`."""

    def vjp(self, *inputs: Any) -> tuple[tuple[Array, ...], Callable[..., tuple[Array, ...]]]:
        """The outputs, and the pullback from weights on them to the gradient of the inputs."""


@dataclass(frozen=True, eq=False, repr=False)
class Learned(Displayed):
    """The result of `train_map`.

    Attributes:
        map: The map with the least validation loss, or without validation the last one.
        epoch: The epoch that it is from. 0 means that none improved on the start.
        curve: A row for each epoch from 0, with its batch's mean `loss`, and at about 20 of them
            the mean `validation_loss`.
    """

    map: Map
    epoch: int
    curve: pd.DataFrame

    def _overview(self) -> tuple[list[str], list[pd.DataFrame]]:
        line = f"The map of epoch {self.epoch:,} of {len(self.curve) - 1:,}."
        return [line], [self.curve.dropna(subset="validation_loss")]


def train_map(
    layer: Differentiable,
    map: Any,
    features: Any,
    loss: OutputLoss,
    *,
    inputs: Sequence[Any] = (),
    optimiser: Optimiser | None = None,
    epochs: int = 100,
    batch_size: int = 32,
    validation: float = 0.2,
    clip: float | None = None,
    seed: int = 0,
    progress: bool = False,
) -> Learned:
    """Learn the first input of a layer from features, so that the layer's outputs cost the least.

    Args:
        layer: A `sensitivity.Layer`, or any object with a `vjp` like its.
        map: The `Map` to start from, or a torch module, which is copied. It gives the layer's first
            input.
        features: An array or a DataFrame with a row for each sample.
        loss: A function of the tuple of a batch's outputs and of the positions of its samples. It
            returns each sample's loss, and a list of that loss's derivatives: for each output, an
            array in its shape, or None.
        inputs: The layer's other inputs. Each has a row for each sample, or is one number for all.
            The rows of a Series or a DataFrame are matched by label with those of `features`, or
            else of the first input that has labels. A `Layer` reads its columns by label too.
        optimiser: `Adam`, `SGD` or one like them; by default, `Adam()`.
        epochs: The number of steps, each on one batch.
        batch_size: The number of samples in each step.
        validation: The share of the samples, at their end, that no step uses. They choose the map.
        clip: No sample's gradient is longer than this many times the batch's median.
        seed: The seed of the batches.
        progress: Whether to show a bar.

    Examples:
        ```python
        z = np.linspace(0, 1, 50)[:, None]

        def loss(outputs, rows):  # x is to follow 2z
            miss = outputs[0] - 2 * z[rows, 0]
            return miss**2, [2 * miss]

        layer = Layer(model, [[model.cap]], [model.x])
        print(train_map(layer, LinearMap.constant([0.0], 1), z, loss, epochs=20).map.weights)
        ```
    """
    z, others = _checked_samples(features, inputs)
    checks.whole_number(epochs, "epochs", 0, 10**7)
    checks.whole_number(batch_size, "batch_size", 1, 10**6)
    count = len(z) - int(np.ceil(checks.number(validation, "validation", 0, 0.9) * len(z)))
    if count < 1:
        raise InputError(f"Of {len(z)} samples, validation leaves none to train on.")
    if not isinstance(layer, Layer):
        others = [np.asarray(each) for each in others]
    objective = _LayerObjective(layer, others, loss)
    descent = GradientDescent(
        features=z,
        groups=np.arange(count)[:, None],
        optimiser=optimiser or Adam(),
        epochs=epochs,
        batch_size=min(batch_size, count),
        seed=seed,
        clip=clip,
    )
    return _descend(descent, objective, as_map(map), np.arange(count, len(z)), progress)


@dataclass(frozen=True, eq=False)
class _LayerObjective:
    """The `Objective` of a map that gives the first input of a layer."""

    layer: Differentiable
    others: Sequence[Any]
    loss: OutputLoss

    def __call__(self, first: Array, rows: Index, _: object = None) -> tuple[Array, Array]:
        others = [each.take(rows, axis=0) if each.ndim else each for each in self.others]
        # Only the first input is learned, so a `Layer` need not look for kinks in the others.
        options = {"wrt": [0]} if isinstance(self.layer, Layer) else {}
        try:
            outputs, pullback = self.layer.vjp(first, *others)
            losses, on_outputs = _checked(self.loss, rows, outputs)
            return losses, pullback(*on_outputs, **options)[0]
        except SensitivityError as error:
            error.add_note(f"The members of that batch are the samples {rows.tolist()}.")
            raise


def _descend(
    descent: GradientDescent, objective: _LayerObjective, map: Map, held: Index, progress: bool
) -> Learned:
    """Train for all epochs, and keep the map with the least loss on the `held` rows."""
    epochs = descent.epochs
    index = pd.RangeIndex(epochs + 1, name="epoch")
    curve = pd.DataFrame(np.nan, index, ["loss", "validation_loss"])
    best = Learned(map, 0, curve)
    lowest = np.inf
    state: dict[str, Any] = {}
    for epoch in trange(epochs + 1, disable=not progress, unit="epoch"):
        if epoch:
            map, curve.loc[epoch, "loss"] = descent.step(map, objective, state, epoch - 1)
        if not len(held):
            best = Learned(map, epoch, curve)
        elif epoch % max(epochs // VALIDATIONS, 1) == 0 or epoch == epochs:
            batches = np.split(held, range(_AT_ONCE, len(held), _AT_ONCE))
            losses = [objective(map(descent.features[rows]), rows)[0] for rows in batches]
            curve.loc[epoch, "validation_loss"] = score = np.concatenate(losses).mean()
            if score < lowest:
                best = Learned(map, epoch, curve)
                lowest = score
    return best


def _checked_samples(features: Any, inputs: Sequence[Any]) -> tuple[Array, list[Any]]:
    """Return the features, and the inputs with their rows in the same order."""
    checks.instance(inputs, (list, tuple), "inputs", "inputs=[sizes]")
    z = np.asarray(features, dtype=float)
    if z.ndim != 2 or not np.isfinite(z).all():
        raise InputError("features must be finite numbers, as samples × features.")
    labelled = [each for each in (features, *inputs) if isinstance(each, pd.Series | pd.DataFrame)]
    others = []
    for k, given in enumerate(inputs):
        if np.ndim(given) and len(given) != len(z):
            raise InputError(
                f"inputs[{k}] has {len(given):,} rows, but there are {len(z):,} samples. What all "
                "samples share can be set in the model's Param, which then is no input."
            )
        if isinstance(given, pd.Series | pd.DataFrame):
            others.append(_in_order(given, labelled[0].index, f"inputs[{k}]"))
        elif np.ndim(given) and isinstance(given[0], pd.Series):
            others.append(pd.DataFrame(given))
        else:
            others.append(np.asarray(given, dtype=float))
    return z, others


def _in_order(table: pd.Series | pd.DataFrame, rows: pd.Index, name: str) -> Any:
    try:
        return table.iloc[row_order(table.index, rows, name)].astype(float)
    except ModelError as error:
        raise InputError(str(error)) from None


def _checked(loss: OutputLoss, rows: Index, outputs: Any) -> tuple[Array, Sequence[Any]]:
    found = loss(outputs, rows)
    is_pair = isinstance(found, tuple) and len(found) == 2 and isinstance(found[1], list | tuple)
    if not (is_pair and np.shape(found[0]) == rows.shape and np.isfinite(found[0]).all()):
        raise InputError(
            "The loss must return a finite number for each sample of the batch, and a list with "
            "its derivative by each output, as in `return miss**2, [2 * miss]`."
        )
    return np.asarray(found[0], dtype=float), found[1]
