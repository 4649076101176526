"""Results that show themselves well in a terminal and in a notebook."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from sensitivity.core import Array, as_html, as_text


class Displayed:
    """A subclass gives its `_overview`: some sentences, and some tables."""

    def _overview(self) -> tuple[list[str], list[pd.DataFrame]]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return as_text(*self._overview())

    def _repr_html_(self) -> str:
        return as_html(*self._overview())


def first_rows(columns: Mapping[str, Array]) -> dict[str, Any]:
    """Take the first period out of arrays that have a row for each."""
    return {name: values[0] for name, values in columns.items()}
