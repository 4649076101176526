"""One scenario of a stochastic PyPSA network."""

from collections.abc import Iterator
from typing import Any

from pomodel.errors import InputError, listing, unknown
from pomodel.io.pypsa_net.installed import offline_pypsa


def select_scenario(n: Any, scenario: str | None) -> Any:
    """Return the network of one scenario. None needs to be chosen if all are the same."""
    if scenario is None and not n.has_scenarios:
        return n
    if scenario is not None and scenario not in list(n.scenarios):
        raise unknown("scenario", scenario, n.scenarios)
    differences = list(_find_differences(n)) if scenario is None else []
    if differences:
        raise InputError(
            f"The network has the scenarios {listing(n.scenarios)}, which differ in "
            f"{listing(differences, 3)}. Choose one with scenario or --scenario."
        )
    with offline_pypsa():
        return n.get_scenario(n.scenarios[0] if scenario is None else scenario)


def _find_differences(n: Any) -> Iterator[str]:
    for kind in sorted(n.all_components):
        component = n.components[kind]
        results = component.defaults.index[component.defaults.status == "Output"]
        tables = {column: cells.to_frame() for column, cells in component.static.items()}
        series = {column: table.T for column, table in component.dynamic.items() if not table.empty}
        for column, table in [*tables.items(), *series.items()]:
            if column in results or table.empty or "scenario" not in table.index.names:
                continue
            by_name = table.groupby(level="name")
            is_in_all = by_name.size() == len(n.scenarios)
            is_same = (by_name.nunique(dropna=False) == 1).all(axis=1)
            if not (is_in_all & is_same).all():
                yield f"{column} of {kind}"
