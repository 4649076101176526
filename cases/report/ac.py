"""The tables of an AC check in the day's report."""

import pandas as pd

from pomodel.ac_check.result import WORDS

MAX_ROWS = 30


def ac_tables(cases: pd.DataFrame, violations: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """The power flows by case and the limits that they exceed, each under its title."""
    tables = {}
    if len(cases):
        tables["The AC power flows: counts of periods, and the extremes of all"] = _by_case(cases)
    if len(violations):
        table = _by_limit(violations)
        rest = " (ac_violations.csv has all)" if len(table) > MAX_ROWS else ""
        tables[f"The limits that are exceeded on AC{rest}"] = table.head(MAX_ROWS)
    return tables


def _by_case(cases: pd.DataFrame) -> pd.DataFrame:
    flagged = cases.assign(failed=~cases.converged, exceeds=cases.violations > 0)
    groups = flagged.groupby("case", sort=False)

    def shown(values: pd.Series, form: str) -> pd.Series:
        return values.map(form.format).where(values.notna(), "-")

    columns = {
        "over a limit": groups.exceeds.sum(),
        "not converged": groups.failed.sum(),
        "mean losses, MW": shown(groups.losses_mw.mean(), "{:,.1f}"),
        "highest loading": shown(groups.loading.max(), "{:.1%}"),
        "least p.u.": shown(groups.min_voltage_pu.min(), "{:.3f}"),
        "most p.u.": shown(groups.max_voltage_pu.max(), "{:.3f}"),
    }
    return pd.DataFrame(columns)


def _by_limit(violations: pd.DataFrame) -> pd.DataFrame:
    """Each limit in its worst case. Those that are exceeded most often come first."""
    rows = violations.reset_index()
    rows["excess"] = (rows.value - rows.limit).abs()
    rows["periods"] = rows.groupby(["kind", "element"]).context.transform("nunique")
    worst = rows.sort_values(["periods", "excess"], ascending=False, kind="stable")
    worst = worst.drop_duplicates(["kind", "element"])
    table = {}
    for row in worst.to_dict("records"):
        digits = 3 if row["kind"] == "voltage" else 1
        table[WORDS[row["kind"]].format(row["element"])] = {
            "periods": row["periods"],
            "worst": f"{row['value']:,.{digits}f} {row['unit']}",
            "limit": f"{row['limit']:,.5g}",
            "in period": str(row.get("time", row["context"])),
            "case": row["case"],
        }
    return pd.DataFrame.from_dict(table, orient="index")
