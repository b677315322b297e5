"""An atmosphere as it is seen: blurred, reddened, with photometry, and through every verb."""

import numpy as np
import pytest

import pcygflow as pf
from pcygflow.studies.photometry import BANDS, estimated_magnitude
from tests.fastwind import atmosphere, table
from tests.support import SHAPE, hydrogen, long_case, solved, wind

VELOCITY = np.arange(-1400, 1401, 2.0)
NEAR = abs(VELOCITY) < 900


def seen(study, **at):
    found = pf.profile(study, at=at, velocity=VELOCITY)
    return np.vstack([found["flux"], found["flux"] * found["visibility"][0].values])


def convolved(signal, kernel):
    return np.array([np.convolve(row, kernel / kernel.sum(), "same") for row in signal])


def test_rotation_and_macroturbulence_are_sums_over_the_disc():
    study, edges = table("rigel"), np.arange(-301, 302, 2.0)
    rng = np.random.default_rng(0)
    x, y, side = rng.uniform(-1, 1, (3, 2_000_000))
    gust, inside = rng.normal(size=x.size), np.hypot(x, y) < 1
    mu = np.sqrt(np.maximum(1 - x**2 - y**2, 0))
    rotation = np.histogram(80 * x, edges, weights=inside * (0.4 + 0.6 * mu))[0]
    projected = np.where(side < 0, mu, np.sqrt(1 - mu**2))
    gusts = np.histogram((50 / 2**0.5 * gust * projected)[inside], edges)[0]
    wanted = convolved(convolved(seen(study), rotation), gusts)
    assert seen(study, vsini=80, v_macro=50)[:, NEAR] == pytest.approx(wanted[:, NEAR], abs=1e-3)
    assert seen(study, vsini=0.01) == pytest.approx(seen(study), abs=3e-4)


@pytest.mark.parametrize("shape", [{}, long_case(SHAPE | {"v_rot": 0})])
def test_a_blurred_lines_derivatives(shape):
    model = {"departures": 0.1} | ({"geometry": "axisymmetric"} if shape else {})
    blur = {"vsini": 40, "v_macro": 30}
    study = atmosphere("rigel", ["mdot", *blur], model, **blur, **shape)
    values, solver = study.centre, study.solver(study.centre)
    at = study.model.line * (1 + np.linspace(-1400, 1400, 141) / 3e5), study.vectors.ravel()[:2]
    ours = solver.signal(study.stencil(values), *at)
    changes = {"mdot": 1e-9, "vsini": 0.1, "v_macro": 0.1, "speed:1": 1e-3, "wings:6565:4": 1e-3}
    for name, change in changes.items():
        less, more = (
            solver.coherent_flux(values | {name: values.get(name, 0) + k * change}, *at)
            for k in (-1, 1)
        )
        wanted = (more - less) / (2 * change)
        assert ours[:, 1 + study.free.index(name)] == pytest.approx(
            wanted, abs=0.01 * abs(wanted).max()
        )


def test_dust_dims_by_its_colour_excess():
    study = table("rigel")

    def dimming(line):
        clear, dusty = (pf.profile(study, at={"reddening": e}, line=line) for e in (0, 1))
        return 2.5 * np.log10(clear["continuum_jy"] / dusty["continuum_jy"]).item()

    assert dimming(5500) == pytest.approx(3.1, abs=0.05)
    assert dimming(4400) - dimming(5500) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("name", ["deneb-atmosphere", "rigel-atmosphere"])
def test_a_published_row_gives_the_stars_measured_magnitudes(name):
    study = pf.Study.load(name)
    measured, unknown = study.star.magnitudes, study.replace(star={"magnitudes": {}})
    for band, (wavelength, zero) in BANDS.items():
        assert estimated_magnitude(unknown, wavelength, zero) == pytest.approx(
            measured[band], abs=0.2
        )


def test_photometry_measures_the_distance_and_the_dust():
    truth = table("wray_977").replace(parameters={"distance": [3000], "reddening": [1.9]})
    jy = {"V": (5450, 3636), "J": (12200, 1589), "K": (21900, 640)}
    photometry = {
        band: [2.5 * np.log10(zero / pf.profile(truth, line=at)["continuum_jy"].item()), 0.03]
        for band, (at, zero) in jy.items()
    }
    study = truth.replace(
        parameters={"distance": [1000, 5000], "reddening": [0.5, 3], "v_turb": 15},
        known={"photometry": photometry},
    )
    fitted = pf.fit(study, progress=False)
    assert fitted["value"].values == pytest.approx([3000, 1.9], rel=1e-3)
    # Two straight lines: 5 log10 of the distance, and each band's extinction.
    design = np.array([[5 / np.log(10) / 3000] * 3, [3.13, 0.83, 0.31]]) / 0.05
    assert fitted["error"].values == pytest.approx(
        np.diag(np.linalg.inv(design @ design.T)) ** 0.5, rel=0.05
    )
    assert "photometry in V, J, K" in repr(study)


@pytest.mark.parametrize(
    ("photometry", "message"),
    [
        ({"k": [3, 0.1]}, "Did you mean 'K'"),
        ({"V": 3}, "needs a magnitude and its error"),
        ({"V": [3, 0]}, "error above 0"),
        ({"V": ["bright", 0.1]}, "bright"),
    ],
)
def test_bad_photometry(photometry, message):
    with pytest.raises(pf.InputError, match=message):
        table("rigel", known={"photometry": photometry})


def test_a_wind_has_no_photometry():
    with pytest.raises(pf.InputError, match='needs kind = "atmosphere"'):
        hydrogen(known={"photometry": {"V": [4.8, 0.05]}})


def test_the_winds_take_beta_for_alpha():
    given = {"mdot": [1e-5], "vinf": 200, "vc": 35, "t1": 13000}
    study = pf.Study(
        given | {"beta": [3]},
        priors={"beta": 0.5},
        instrument={"photons": 1e4, "resolving_power": 5000},
    )
    assert (study.centre["alpha"], study.priors) == (3, {"alpha": 0.5})
    assert study.replace(parameters={"alpha": [2]}).point({"beta": 2.5})["alpha"] == 2.5
    ds = solved(study)
    assert pf.merit(ds, "beta").equals(pf.merit(ds, "alpha"))
    with pytest.raises(pf.InputError, match="alpha is given twice"):
        pf.Study(given | {"beta": 3, "alpha": 3})


def test_the_papers_wind_warns_of_a_star_too_hot_for_it():
    assert any("teff is above" in doubt for doubt in wind({"teff": 40_000}).doubts())


@pytest.mark.filterwarnings("ignore::pcygflow.PcygflowWarning")
def test_a_sweep_flags_what_does_not_converge_and_counts_photometry(here):
    study = atmosphere("p_cyg", ["distance"]).replace(
        parameters={"mdot": [2e-5, 1e-3]},
        instrument={"photons": 1e4, "resolving_power": 5000},
        known={"photometry": {"V": [4.8, 0.03]}},
    )
    with pf.sweep(study, "a.nc", progress=False) as ds:
        assert (ds["status"] != 0).values.tolist() == [False, True]
        known = ds["fisher_known"].sel(param_i="distance", param_j="distance").values[0]
    assert known == pytest.approx((5 / np.log(10) / 1410 / 0.05) ** 2, rel=1e-3)
