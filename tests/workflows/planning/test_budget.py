import json

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import pcygflow as pf
from pcygflow.report.plan_tables import budget_table, plan_tables
from tests.support import NO_FLOORS, disc, wind

SPICA = NO_FLOORS | {"preset": "spica-hr", "magnitude": 4.8, "continuum_calibration": 0.01}
NIGHT = pf.Night("chara", 38, 2, stations="S1,S2")
PRIORS = {"radius": 8, "teff": 1000}


def plan(night=NIGHT, *, departures=0.3, priors=PRIORS, nights=1, **keys):
    study = wind(model={"departures": departures}, priors=priors, instrument=SPICA | keys)
    return pf.plan(study, night, "mdot", nights=nights, progress=False)


@pytest.fixture(scope="module")
def planned():
    return plan()


def test_each_stage_is_the_plan_of_a_simpler_study(planned):
    perfect = {"continuum_calibration": 0, "vis2_calibration": 0}
    simpler = [
        plan(departures=0, priors={}, **perfect),
        plan(departures=0, priors={}),
        plan(departures=0),
        planned,
    ]
    errors = [one["sigma_median"].item() for one in simpler]
    assert_allclose(planned["budget"].squeeze(), errors, rtol=1e-3)
    assert errors == sorted(errors)
    # At a known distance the fringes measure the radius, so a better prior on it would not help.
    assert [one["limited_by"] for one in simpler[::2]] == ["photons", "photons"]
    assert plan(priors={})["limited_by"] == "departures"


def test_each_change_is_the_plan_of_the_changed_study(planned):
    changed = {
        "twice the time": plan(nights=2),
        "perfect calibration": plan(continuum_calibration=0, vis2_calibration=0),
        "radius known twice as well": plan(priors=PRIORS | {"radius": 4}),
        "teff known twice as well": plan(priors=PRIORS | {"teff": 500}),
        "departures half as large": plan(departures=0.15),
    }
    expected = {change: one["sigma_median"].item() for change, one in changed.items()}
    assert planned["sigma_if"][:, 0].to_series().to_dict() == pytest.approx(expected, rel=1e-5)
    assert_allclose(planned["sigma_in_time"].sel(time=8), plan(nights=8)["sigma_median"][0], 1e-5)


def test_the_budgets_plot_and_its_table_show_the_same_figures(planned):
    ax = pf.plots.budget(planned, ax=Figure().add_subplot())
    _, (_, *cells) = budget_table(planned).cells()
    assert [label.get_text() for label in ax.texts] == [cell.strip() for cell in cells[:4]]


def words(ranked):
    return " ".join(note for table in plan_tables(ranked) for note in table.notes)


def test_the_words_say_what_is_included_and_what_would_help(planned):
    text = words(planned)
    assert "calibration, the priors on radius and teff, and departures" in text
    assert "the limit comes from departures. What would help: departures half" in text
    unknown = plan(departures=0, priors=PRIORS | {"distance": 1e4})
    assert "from priors. What would help: radius known twice as well" in words(unknown)
    assert "Little is gained by twice the time" in text
    assert "lower bound" not in text
    exact = words(plan(departures=0, priors={}))
    assert "only a lower bound" in exact
    assert "What would help: twice the time" in exact


def test_a_prior_on_a_fixed_parameter_frees_it(planned):
    study = wind(model={"departures": 0.3}, priors={"radius": 1}, instrument=SPICA)
    given = pf.plan(study, NIGHT, priors=PRIORS, progress=False)
    assert given["param"].values.tolist() == ["alpha", "mdot", "vc", "t1"]
    assert_allclose(given["sigma_median"].sel(param=["mdot"]), planned["sigma_median"])


def test_sets_tie_within_the_spread_of_the_grid(here):
    rows = "".join(
        f"{name},0,{north},0,89\n" for name, north in zip("ABCD", (0, 100, 103, 30), strict=True)
    )
    (here / "a.csv").write_text("station,east,north,up,latitude\n" + rows)

    def ranks(diameters):
        study = disc(diameters, instrument={"resolving_power": 50, "photons": 1e3})
        planned = pf.plan(study, pf.Night("a.csv", 89), progress=False)
        return planned["rank"].values.tolist(), plan_tables(planned)[0].render("table")

    assert ranks([0.2])[0] == [1, 2, 3, 4, 5, 6]
    found, table = ranks(np.linspace(0.15, 0.25, 9))
    assert found == [1, 1, 3, 3, 5, 6]
    assert "1=    A-B" in table
    assert "1 more set ties with it" in table


def test_a_target_of_value_zero_has_an_absolute_error():
    study = wind({"dt2": [0]}, model={"temperature_radii": [3]}, instrument=SPICA)
    planned = pf.plan(study, NIGHT, "dt2", progress=False)
    table = plan_tables(planned)[0]
    assert f"dt2 to {planned['sigma_median'].item():.0f} K" in table.notes[0]
    assert json.loads(table.render("json"))["relative_error"] == "inf"
    assert pf.plots.budget(planned).get_xlabel() == "error of dt2 (K)"


def test_columns_have_distinct_names_and_figures_name_the_night():
    study = wind(instrument=SPICA, star={"name": "P $Cyg", "ra": "20:17:47", "dec": 38.03})
    night = pf.Night("chara", stations="S1,S2,E1", date="2027-07-15")
    planned = pf.plan(study, night, "mdot,vc", progress=False)
    headings = [cells[0] for cells in plan_tables(planned)[0].cells()]
    assert len(set(headings)) == len(headings)
    for name in ("tracks", "plan", "observable", "budget", "time", "signal"):
        title = getattr(pf.plots, name)(planned).get_title()
        assert title.startswith("P \\$Cyg, spica-hr, CHARA, 2027-07-15\n")


def test_a_forecast_needs_no_magnitude_and_draws_its_budget(cli, here):
    (here / "s.toml").write_text(
        "[model]\ndepartures = 0.3\n[parameters]\nalpha=4\nmdot=[1e-5]\nvinf=200\nvc=35\nt1=13000"
    )
    setup = "s.toml", "--instrument", "spica-mr"
    night = "--array", "chara", "--stations", "S1,S2", "--dec", 38, "--mag", 4
    cli("simulate", *setup, *night, "-o", "a.fits")
    text = cli("forecast", *setup, "--oifits", "a.fits", "--plot", "a.svg", "-q").stdout
    assert all(part in text for part in ("+ priors (none)", "the files' own errors", "limited by"))
    assert "multiple of these data" in (here / "a.svg").read_text()
