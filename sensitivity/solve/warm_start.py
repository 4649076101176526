"""Warm starts: what one solve can learn from a similar one. They change only the speed."""

import base64
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from sensitivity.compile.program import Keys
from sensitivity.sparse import Array, Mask, Sides

NEIGHBOURS = 12
CAPACITY = 1000
NUMBERS_KEPT = 500_000
MIN_CAPACITY = 200
"""Fewer starts are kept where their points hold many numbers, but never fewer than this."""


_TYPES = {"x": "<f8", "y": "<f8", "side": "i1", "basis": "?", "resting": "i1"}


class WarmStart(NamedTuple):
    """Where the solve of one member begins. Only the solve and its model look inside.

    Attributes:
        blocks: The blocks of generated constraints to begin with.
        layout: Those of the blocks that the point and the basis have entries for.
        x, y, side: A point, with its active set if that is known.
        basis: The rows and variables that were basic in the simplex method.
        resting: For variable fixing: ±1 for each candidate that rested at a limit, and else 0.
        is_repeat: Whether it comes from the same problem, and not just from a similar one.
        follows: Whether a nonlinear solve is to start from the member before this one.
        method: The name under which a solution from this point is reported.
    """

    blocks: Keys = ()
    layout: Keys = ()
    x: Array | None = None
    y: Array | None = None
    side: Sides | None = None
    basis: Mask | None = None
    resting: Sides | None = None
    is_repeat: bool = False
    follows: bool = False
    method: str = "warm start"


@dataclass(frozen=True, eq=False)
class WarmStarts:
    """The warm starts of recent solves, each under a row of `keys` that describes its problem.

    The first entry of a key names the kind of problem, since one kind's blocks are of no use to
    another. Between the other entries, the Euclidean distance counts.

    It never changes, and the caller holds it. A result thus depends only on its arguments, down to
    the last bit, and a resumed run repeats an unbroken one.
    """

    keys: Array = field(default_factory=lambda: np.zeros((0, 0)))
    starts: Sequence[WarmStart] = ()

    def near(self, keys: Array, standardise: bool = False) -> list[WarmStart]:
        """Return a warm start for each row of `keys`.

        That is the nearest one if it has a point or the same key. Otherwise it is all that the
        nearest few needed. With `standardise`, each entry of a key counts relative to its spread.
        """
        if not self.starts or keys.shape[1] != self.keys.shape[1]:
            return [WarmStart()] * len(keys)
        known = dict(zip(_as_bytes(self.keys), self.starts, strict=True))
        repeats = [known.get(key) for key in _as_bytes(keys)]
        is_new = [start is None for start in repeats]
        similar = iter(self._similar(keys[is_new], standardise) if any(is_new) else ())
        return [next(similar) if own is None else own._replace(is_repeat=True) for own in repeats]

    def _similar(self, keys: Array, standardise: bool) -> list[WarmStart]:
        unit = np.ones(keys.shape[1] - 1)
        if standardise:
            unit = self.keys[:, 1:].std(axis=0)
            unit[unit <= 1e-12 * np.abs(self.keys[:, 1:]).max(axis=0)] = np.inf
        distances = cdist(keys[:, 1:] / unit, self.keys[:, 1:] / unit, "sqeuclidean")
        is_other_kind = keys[:, :1] != self.keys[:, 0]
        distances += is_other_kind * (1 + distances.max())
        found = []
        for row, nearest in enumerate(distances.argmin(axis=1).tolist()):
            start = self.starts[nearest]
            if start.x is not None:
                found.append(start)
            else:
                order = distances[row].argsort(kind="stable")[:NEIGHBOURS]
                found.append(_merged([self.starts[k] for k in order], ~is_other_kind[row, order]))
        return found

    def with_added(self, keys: Array, starts: Sequence[WarmStart]) -> "WarmStarts":
        """Return these and the latest earlier ones. A problem that recurs keeps all it needed."""
        if not len(keys):
            return self
        known = {}
        if keys.shape[1] == self.keys.shape[1]:
            known = dict(zip(_as_bytes(self.keys), self.starts, strict=True))
        for key, start in zip(_as_bytes(keys), starts, strict=True):
            earlier = known.pop(key, None)
            if earlier is not None and start.x is None:
                start = _merged([start, earlier], [True, True])
            known[key] = start
        size = 1 if starts[0].y is None else 1 + len(starts[0].y)
        capacity = int(np.clip(NUMBERS_KEPT // size, MIN_CAPACITY, CAPACITY))
        kept = list(known)[-max(capacity, len(starts)) :]
        table = np.frombuffer(b"".join(kept)).reshape(len(kept), -1)
        return WarmStarts(table, [known[key] for key in kept])

    def stored(self) -> dict[str, Any]:
        """Return all of it in a form that is fit for JSON."""
        arrays = {
            name: [_packed(getattr(start, name), kind) for start in self.starts]
            for name, kind in _TYPES.items()
        }
        blocks = [start.blocks for start in self.starts]
        layouts = [start.layout for start in self.starts]
        return {"keys": self.keys, "blocks": blocks, "layout": layouts, **arrays}

    @classmethod
    def restored(cls, content: dict[str, Any]) -> "WarmStarts":
        """Read what `stored` has returned."""
        starts = []
        for k, blocks in enumerate(content["blocks"]):
            arrays = {name: _unpacked(content[name][k], kind) for name, kind in _TYPES.items()}
            starts.append(WarmStart(_as_key(blocks), _as_key(content["layout"][k]), **arrays))
        return cls(np.array(content["keys"]), starts) if starts else cls()


def _merged(starts: Sequence[WarmStart], is_same_kind: Any) -> WarmStart:
    """Take every block that any of the starts has, and rest only what rests alike in all."""
    blocks: set[Any] = {
        key for k, start in enumerate(starts) if is_same_kind[k] for key in start.blocks
    }
    merged = WarmStart(tuple(sorted(blocks)))
    if is_same_kind[0]:
        merged = merged._replace(layout=starts[0].layout, basis=starts[0].basis)
    resting = [start.resting for start in starts if start.resting is not None]
    if len({len(each) for each in resting}) != 1:
        return merged
    table = np.array(resting)
    return merged._replace(resting=table[0] * (table == table[0]).all(axis=0))


def _as_bytes(keys: Array) -> list[bytes]:
    """Return the bytes of each row."""
    return np.ascontiguousarray(keys).view(f"V{keys[0].nbytes}").ravel().tolist()


def _packed(array: Any, kind: str) -> str | None:
    if array is None:
        return None
    return base64.b64encode(zlib.compress(array.astype(kind).tobytes(), 1)).decode()


def _unpacked(text: str | None, kind: str) -> Any:
    if text is None:
        return None
    return np.frombuffer(zlib.decompress(base64.b64decode(text)), kind)


def _as_key(stored: Any) -> Any:
    """Turn JSON's lists back into tuples."""
    return tuple(map(_as_key, stored)) if isinstance(stored, list | tuple) else stored
