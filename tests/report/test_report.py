import csv
import inspect
import io
import json

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import pcygflow as pf
from pcygflow.report.claims import Claim
from pcygflow.report.table import Column, Table
from tests.support import random_sweep

TABLE = Table(
    "t", [Column("name", "name", ["=1+1", 'a,"b"']), Column("x", "x", [-np.inf, np.nan], "m")]
)


def test_csv_keeps_text_as_text():
    assert list(csv.reader(io.StringIO(TABLE.render("csv")))) == [
        ["name", "x"],
        ["'=1+1", "-inf"],
        ['a,"b"', "nan"],
    ]


def test_json_is_strict():
    found = json.loads(TABLE.render("json"), parse_constant=pytest.fail)
    assert [row["x"] for row in found["rows"]] == ["-inf", None]
    assert found["units"] == {"x": "m"}


def test_a_ratio_is_never_wrapped_onto_two_lines():
    for length in range(85, 101):
        note = f"{'x' * length} (R = 0.77)."
        wrapped = Table("", [], [note]).remarks()
        assert "(R = 0.77)." in wrapped
        assert wrapped.replace("\n", " ") == note
        assert max(map(len, wrapped.splitlines())) <= 100


def test_the_legend_of_a_structure_hides_no_curve():
    curves = {name: ("r", [1.0, 0.1, 1e-4], {"units": "cm-3"}) for name in ("n_e", "n2", "n3")}
    figure = Figure(layout="constrained")
    ax = pf.plots.structure(xr.Dataset(curves, {"r": [1, 10, 100]}), figure.add_subplot())
    figure.draw_without_rendering()
    box = ax.get_legend().get_window_extent()
    assert not box.overlaps(ax.bbox)
    assert not box.overlaps(ax.xaxis.label.get_window_extent())
    assert box.y0 >= 0


def test_an_alias_is_one_more_key_for_programs_and_moves_no_column():
    table = Table("t", [Column("old", "x", [1.0], "m", alias="usual"), Column("y", "y", [2.0])])
    assert table.render("csv") == "old,y,usual\n1.0,2.0,1.0"
    assert json.loads(table.render("json"))["units"] == {"old": "m", "usual": "m"}
    assert table.cells() == [["x (m)", "1"], ["y", "2"]]


@pytest.mark.parametrize("name", pf.plots.__all__)
def test_a_plot_documents_each_of_its_parameters(name):
    plot = getattr(pf.plots, name)
    listed = inspect.getdoc(plot).split("Parameters\n----------\n")[1].split("\nReturns")[0]
    names = ", ".join(line for line in listed.splitlines() if line[:1].strip()).split(", ")
    assert sorted(names) == sorted(inspect.signature(plot).parameters)


def test_a_black_channel_does_not_flatten_a_fit():
    columns = {
        "kind": ["vis2"] * 3,
        "wavelength": [6560.0, 6561, 6562],
        "baseline": [34.0] * 3,
        "data": [0.8, 50, 0.3],
        "data_err": [0.02, 40, 0.02],
        "model": [0.8, 0, 0.3],
    }
    fitted = xr.Dataset({name: ("datum", values) for name, values in columns.items()})
    ax = pf.plots.fit(fitted, "vis2", Figure().add_subplot())
    ax.figure.draw_without_rendering()
    assert -0.5 < ax.get_ylim()[0] < 0 < 0.82 < ax.get_ylim()[1] < 2


@pytest.mark.parametrize(
    ("passes", "needed", "verdict"),
    [
        ([1, 1], 1, "reproduced"),
        ([1, 0], 1, "partly"),
        ([1, 0, 0], 1, "not reproduced"),
        ([1, 0], 0.5, "reproduced"),
    ],
)
def test_the_rule_for_verdicts(passes, needed, verdict):
    assert Claim("", "", "", needed, passes, "").verdict == verdict


def test_the_merit_plot_draws_the_summary_on_the_axes_given(small):
    summary, ax = pf.summarize(pf.merit(small, "mdot")).compute(), Figure().add_subplot()
    assert pf.plots.merit(summary, ax) is ax
    assert_allclose(
        [line.get_ydata() for line in ax.lines],
        summary[["r_max", "r_median", "r_min"]].to_dataarray(),
    )
    assert_allclose([bar.get_height() for bar in ax.patches], summary["p_opt"])
    assert {a.get_xlabel() for a in (ax, *ax.child_axes)} >= {"baseline (m)", "$B/B_0$"}


def test_an_error_ellipse_is_where_chi_square_is_one():
    ds = random_sweep(2, names="ab").isel(model=0, baseline=1)
    ax = pf.plots.ellipses(pf.uncertainties(ds), "a", "b", Figure().add_subplot())
    fisher = ds["fisher_spectroscopy"], ds["fisher_spectroscopy"] + ds["fisher_visibility"]
    for line, matrix in zip(ax.lines, fisher, strict=True):
        assert_allclose(np.einsum("ti,ij,tj->t", line.get_xydata(), matrix, line.get_xydata()), 1)
