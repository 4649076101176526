"""Results that show themselves well in a terminal and in a notebook."""

import pandas as pd

from sensitivity.analyse.display import as_html, as_text


class Displayed:
    """A subclass gives its `_overview`: some sentences, and some tables."""

    def _overview(self) -> tuple[list[str], list[pd.DataFrame]]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return as_text(*self._overview())

    def _repr_html_(self) -> str:
        return as_html(*self._overview())
