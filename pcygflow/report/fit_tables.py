"""Fits and Monte Carlo checks as tables."""

from typing import Any

import numpy as np
import xarray as xr

from pcygflow.diagnostic import notes_of
from pcygflow.inference.partition import without_departures
from pcygflow.report.table import Column, Table
from pcygflow.workflows.fitting.posterior import quantiles
from pcygflow.workflows.fitting.result import drop_departures
from pcygflow.workflows.monte_carlo import SCATTER_TOLERANCE

INTERVAL_TITLES = {"low": "16%", "median": "median", "high": "84%"}


def _file_facts(fitted: xr.Dataset) -> list[dict[str, Any]]:
    """Count each file's points and its share of chi-square."""
    table = fitted[["residual"]].to_dataframe()
    return [
        {
            "file": file,
            "kind": kind,
            "points": int((~rows["clipped"]).sum()),
            "chi2": float((rows["residual"][~rows["clipped"]] ** 2).sum()),
            "clipped": rows["file_axis"][rows["clipped"]].tolist(),
        }
        for (file, kind), rows in table.groupby(["file", "kind"], sort=False)
    ]


def _intervals(fitted: xr.Dataset) -> dict[str, dict[str, float]]:
    """Return each sampled parameter's median, and the ends of its 68% interval."""
    if "samples" not in fitted:
        return {}
    found = quantiles(fitted).sel(sigmas=[-1, 0, 1])
    each = zip(found["param"].to_numpy().tolist(), found.to_numpy().T, strict=True)
    return {name: dict(zip(INTERVAL_TITLES, ends, strict=True)) for name, ends in each}


def fit_table(fitted: xr.Dataset, *, departures: bool = False) -> Table:
    """Tabulate what `fit` returns, with its `departures` if they are asked for."""
    fitted = fitted if departures else drop_departures(fitted)
    names, attrs = fitted["param"].to_numpy().tolist(), fitted.attrs
    columns = [
        Column("param", "parameter", names),
        Column("value", "value", fitted["value"], style=".7g"),
        Column("error", "error", fitted["error"], style=".3g"),
        Column("unit", "unit", fitted["unit"]),
    ]
    if attrs["errors"] != "stated":
        columns.insert(3, Column("error_stated", "as stated", fitted["error_stated"], style=".3g"))
    intervals = _intervals(fitted)
    if intervals:
        for key, title in INTERVAL_TITLES.items():
            ends = [intervals[name][key] if name in intervals else np.nan for name in names]
            columns.insert(-1, Column(key, title, ends, style=".6g"))  # before the unit
    if len(names) > 1:
        columns += [
            Column(
                f"correlation_{name}",
                f"corr. {name}",
                fitted["correlation"].sel(param_j=name),
                style="+.3f",
            )
            for name in without_departures(names)
        ]
    parameters = {
        name: {key: fitted[key].sel(param=name) for key in ("value", "error", "unit")}
        | intervals.get(name, {})
        for name in names
    }
    files, notes = _file_facts(fitted), attrs["report"].splitlines()
    facts = {key: attrs[key] for key in ("chi2", "dof", "reduced_chi2", "errors", "includes")}
    facts |= {"parameters": parameters, "correlation": fitted["correlation"], "files": files}
    facts |= {key: attrs[key] for key in ("effective_samples", "r_hat") if intervals}
    facts["warnings"] = attrs["warnings"].splitlines()
    if len(files) > 1:
        shares = (f"{f['chi2']:.1f} from {f['points']:,} {f['kind']} in {f['file']}" for f in files)
        notes.insert(1, f"Of chi-square, {'; '.join(shares)}.")
    return Table(f"Fit to {sum(f['points'] for f in files):,} points", columns, notes, facts)


def monte_carlo_table(trials: xr.Dataset) -> Table:
    """Tabulate what `monte_carlo` returns."""
    rows = trials.drop_dims("trial").stack(row=["technique", "param"], create_index=False)
    columns = [
        Column("technique", "method", rows["technique"]),
        Column("param", "parameter", rows["param"]),
        Column("forecast", "forecast", rows["forecast"], style=".3g"),
        Column("scatter", "scatter", rows["scatter"], style=".3g"),
        Column("unit", "unit", rows["unit"]),
        Column("ratio", "scatter/forecast", rows["ratio"], style=".3f"),
        Column("bias", "bias/forecast", rows["bias"], style="+.2f"),
        Column("covered", "within error", rows["covered"], style=".0%"),
        Column("holds", "holds", rows["holds"]),
    ]
    notes, tolerance = [], trials.attrs["tolerance"]
    for method in trials["technique"].to_numpy():
        one = trials.sel(technique=method)
        if np.isinf(one["forecast"]).all():
            notes.append(f"{method.capitalize()} cannot measure any of these.")
            continue
        if blind := ", ".join(one["param"][np.isinf(one["forecast"])].to_numpy()):
            notes.append(f"{method.capitalize()} cannot measure {blind}.")
        failing = ", ".join(one["param"][~one["holds"]].to_numpy())
        verdict = (
            f"FAILS for {failing}. Quote the scatter instead, or add photons, priors or fixed "
            "parameters"
            if failing
            else "holds"
            if tolerance <= SCATTER_TOLERANCE
            else f"holds as far as so few trials can tell, which is to {tolerance:.0%}"
        )
        stuck = (
            f" {float(one['failed']):.1%} of the fits did not converge." if one["failed"] else ""
        )
        notes.append(f"For {method}, the linear forecast {verdict}.{stuck}")
    count, photons = trials.sizes["trial"], trials.attrs["photons"]
    notes.append(
        f"With {count:,} trials, the scatter itself is uncertain by {(2 * count) ** -0.5:.1%}."
    )
    if "trial" in trials["truth"].dims:
        notes.append("Each trial's true model was drawn from the priors.")
    notes += [trials.attrs["includes"], *notes_of(trials)]
    title = f"{count:,} simulated fits, at {photons:.3g} continuum photons per km/s"
    return Table(title, columns, notes, trials.attrs)
