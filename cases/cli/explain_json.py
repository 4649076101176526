"""The output of `pomodel explain --json`."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from cases.cli.views import dispatch_json, is_on_ac
from pomodel import Dispatch
from pomodel.network.system import layout_of
from pomodel.sets import parameters

LARGE = 300
"""Above this many buses, the full Jacobian has millions of rows; it is given only on request."""

_ZERO = 1e-8
_OTHERS = ["forecast_mw", "demand_mw", "line_limit_mw", "energy_price", "reserve_price"]
_ON_AC = ["forecast_mw", "demand_mw", "demand_mvar", "line_limit_mva", *_OTHERS[-2:]]


def explanation_json(dispatch: Dispatch, wrt: Sequence[str] | None) -> dict[str, Any]:
    explanation, own = dispatch.explain(), list(parameters(dispatch.uncertainty))
    if not wrt and len(dispatch.system.network.buses) > LARGE:
        wrt = ["forecast_mw"]
    elif not wrt:
        has_outages = layout_of(dispatch.system).limits.has_outages
        wrt = [*_OTHERS, "emergency_limit_mw"] if has_outages else _OTHERS
        wrt = _ON_AC if is_on_ac(dispatch) else wrt
    wrt = [*own, *wrt]
    jacobian = explanation.jacobian(wrt=wrt)
    gradient: dict[str, dict[str, Any]] = {name: {} for name in wrt}
    for (name, parameter), value in jacobian.iloc[0].items():
        gradient[name][parameter] = _plain(value)
    kinks = explanation.kinks(wrt)
    with warnings.catch_warnings(action="ignore"):  # It would repeat the warnings above.
        left = explanation.jacobian(wrt=kinks.index.unique("wrt"), side="left")[kinks.index]
    return dispatch_json(dispatch) | {
        "objective_gradient": gradient,
        "sensitivities": _rows(jacobian[1:]),
        "binding": _records(explanation.binding),
        "ranges": _records(explanation.ranges(own)),
        "kinks": _records(kinks),
        "left_sensitivities": _rows(left[1:]),
        "not_unique": _records(pd.DataFrame(index=explanation.not_unique)),
    }


def _rows(jacobian: pd.DataFrame) -> list[dict[str, Any]]:
    values, rows, columns = jacobian.to_numpy(), list(jacobian.index), list(jacobian.columns)
    keys = ("of", "element", "wrt", "parameter", "value")
    return [
        dict(zip(keys, (*rows[i], *columns[k], _plain(values[i, k])), strict=True))
        for k, i in np.argwhere(~(np.abs(values.T) <= _ZERO))
    ]


def _records(table: pd.DataFrame) -> list[dict[str, Any]]:
    records = table.reset_index().to_dict("records")
    return [{key: _plain(value) for key, value in record.items()} for record in records]


def _plain(value: Any) -> Any:
    """JSON has no NaN and no infinity."""
    if not isinstance(value, float):
        return value
    return float(value) if np.isfinite(value) else None
