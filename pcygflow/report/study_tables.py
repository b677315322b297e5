"""Tables of `check`: whether to trust a study's results."""

import xarray as xr

from pcygflow.data.terms import METHODS
from pcygflow.report.sweep_tables import R_MEANING, describe_sets
from pcygflow.report.table import Column, Table
from pcygflow.workflows.check import NUMERICAL_TOLERANCE, noise_advice


def check_table(checked: xr.Dataset) -> Table:
    """Tabulate what `check` returns."""
    what = "the variance" if checked.attrs["blind"] else "R"
    columns = [
        Column("variant", "change", checked["variant"]),
        Column("kind", "kind", checked["kind"]),
        Column("r_best", "best R", checked["r_best"], style=".3f", alias="r_median"),
        Column(
            "best_baseline_m", "baseline", checked["best_baseline"], "m", ".1f", alias="baseline_m"
        ),
        Column("change_median", f"{what} moves", checked["change_median"], style=".2%"),
        Column("change_max", "at most", checked["change_max"], style=".2%"),
        Column("sigma_change_median", "error moves", checked["sigma_change_median"], style=".2%"),
        Column("n_used", "models", checked["n_used"]),
    ]
    tolerance = f"{NUMERICAL_TOLERANCE:.0%}"
    matter = checked["variant"][(checked["kind"] == "physics") & (checked["change_median"] > 0.1)]
    if checked.attrs["converged"]:
        verdict = f"converged, to within {tolerance} in {what}."
    elif larger := checked.attrs.get("larger_steps"):
        verdict = f"NOT converged. {noise_advice(larger)}"
    else:
        verdict = (
            f'NOT converged to {tolerance} in {what}. Set accuracy = "fine" and check again, with '
            "no steps of your own. If it persists, the parameters are nearly degenerate or the "
            "gas changes abruptly: quote the result no more closely than it moves here."
        )
    notes = [
        f"{R_MEANING} The best R is the least over baselines of the median model's. A move is the "
        "median model's largest at any baseline; the error is interferometry's.",
        f"Numerics: {verdict}",
    ]
    if matter.size:
        notes.append(
            f"Physics: {what} typically moves by over 10% with: {', '.join(matter.to_numpy())}. "
            "Quote the range that these give, not one value."
        )
    return Table(
        f"Can {what} for {describe_sets(checked.attrs)} be trusted?", columns, notes, checked.attrs
    )


def shift_table(checked: xr.Dataset) -> Table | None:
    """Tabulate how far each alternative of a `check`, if it has any, would shift the targets."""
    if "alternative" not in checked.dims:
        return None
    names = [f"{kind}_{method}" for kind in ("shift_median", "pull") for method in METHODS]
    rows = checked[names].stack(row=["alternative", "target"], create_index=False)
    columns = [
        Column("alternative", "if the truth had", rows["alternative"]),
        Column("target", "target", rows["target"], alias="param"),
    ]
    relative, compared = bool(checked["value"].all()), bool(rows["pull_interferometry"].count())
    for method in METHODS:
        shift = rows[f"shift_median_{method}"]
        if relative:
            shift = shift / abs(rows["value"])
            columns.append(Column(f"relative_shift_{method}", method, shift, style="+.2%"))
        else:
            columns.append(Column(f"shift_{method}", method, shift, style="+.3g"))
        if compared:
            columns.append(
                Column(f"pull_{method}", "error bars", rows[f"pull_{method}"], style=".1f")
            )
    columns += [] if relative else [Column("unit", "unit", rows["unit"])]
    notes = [
        "A shift is the fitted value less the true one, to first order, for the median model at "
        f"the best baseline{', as a share of the central value' * relative}. One that is over "
        "a tenth of the value is only a sign that it is large.",
        f"Beside each is its size in error bars. {checked.attrs['includes']}"
        if compared
        else "Give --exposure to compare each with its error bar.",
    ]
    return Table("How far other physics would shift the fit", columns, notes)
