"""Fits with several lines and a continuum."""

import contextlib
import json
import tomllib

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.special import j1

import pcygflow as pf
from pcygflow.report.plots.fits import fit_panels
from tests.support import DATA, long_case, needs_data

C = 299792.458
FIXED = {"vinf": 185, "alpha": 2.5, "vc": 30, "t1": 15000, "teff": 18100, "helium": 0.3}
TRUTH = {"mdot": 2.1e-5, "distance": 1610}
NIGHT = pf.Night("chara", 38, hours=0.5, stations="E1,W2,S2")
H_BAND = {"resolving_power": 50, "windows": [[15000, 17200]], "medium": "vacuum"}


def study(*lines, parameters=None, **tables):
    model = {"kind": "hydrogen_wind", "lines": lines, "levels": 10, "outer_radius": 100}
    start = {"mdot": [1.7e-5], "distance": [1800]}
    return pf.Study(FIXED | start | (parameters or {}), model=model, **tables)


def observed(line, **instrument):
    star = study(line, instrument={"photons": 3e3} | instrument)
    return pf.simulate(star, NIGHT, at=TRUTH)


def fit(*arguments, **options):
    return pf.fit(*arguments, progress=False, **options)


def pulls(fitted, **more):
    truth = [(TRUTH | more)[name] for name in fitted["param"].values]
    return ((fitted["value"] - truth) / fitted["error"]).values


@pytest.fixture(scope="module")
def h_band():
    return observed("H-alpha", **H_BAND)[0].assign(correction=lambda d: 20 + 0 * d["mjd"])


@pytest.fixture(scope="module")
def brackett():
    return observed("Br-gamma", resolving_power=4000)


def test_two_lines_and_a_continuum_band_from_three_instruments(h_band, brackett):
    fringes, optical = observed("H-alpha", preset="spica-mr")
    both = study("H-alpha", "Br-gamma", instrument={"preset": "spica-mr"})
    raw = brackett[1].assign(flux=brackett[1]["flux"] * 40, flux_err=brackett[1]["flux_err"] * 40)
    options = {"resolving_power": {"spectrum2": 4000}, "continuum": {"spectrum2": 1}}
    fitted = fit(both, [fringes, h_band], [optical, raw], fit_velocity=True, **options)
    assert abs(pulls(fitted, v_sys=0)).max() < 3
    assert fitted.attrs["reduced_chi2"] == pytest.approx(1, abs=0.2)
    assert "oifits2: it is outside the instrument's band" in fitted.attrs["report"]
    assert_allclose(fitted["continuum"][fitted["file"] == "spectrum2"], 40, rtol=0.01)


def test_a_continuum_band_alone_measures_a_size_and_no_velocity(h_band):
    model = study("H-alpha", parameters={"mdot": TRUTH["mdot"]})
    with pytest.warns(pf.PcygflowWarning, match="say nothing of v_sys"):
        fitted = fit(model, h_band, fit_velocity=True)
    assert fitted["error"].sel(param="distance") < 5
    assert abs(pulls(fitted, v_sys=0)).max() < 3


@pytest.mark.filterwarnings("ignore:poor fit", "ignore:.*degenerate")
def test_a_line_that_the_model_lacks_is_named(brackett):
    fringes, spectrum = brackett
    model = study("H-alpha", parameters={"mdot": TRUTH["mdot"]})
    with pytest.raises(pf.InputError, match="has Br-gamma, which the model lacks"):
        fit(model, spectrum=spectrum)
    with pytest.warns(pf.PcygflowWarning, match="has Br-gamma, where the model has only continuum"):
        assert "Br-gamma" in fit(model, fringes).attrs["warnings"]
    assert "Br-gamma" not in fit(model, fringes, mask=[(2.162e-6, 2.17e-6)]).attrs["warnings"]


def test_a_velocity_axis_needs_its_line_if_there_are_several(brackett, tmp_path):
    spectrum, path = brackett[1], tmp_path / "line.csv"
    columns = (spectrum["wavelength"] / 21661.21 - 1) * C, spectrum["flux"], spectrum["flux_err"]
    np.savetxt(path, np.transpose(columns), delimiter=",", header="velocity (km/s),flux,error")
    with pytest.raises(pf.InputError, match="from which line"):
        fit(study("H-alpha", "Br-gamma"), spectrum=path)
    assert_allclose(pf.read_spectrum(path, line="Brγ")["wavelength"], spectrum["wavelength"])
    alone = study("Br-gamma", parameters={"distance": 1610})
    assert abs(pulls(fit(alone, spectrum=path, resolving_power=4000))) < 3


def test_a_fit_outside_the_models_range_says_so(brackett):
    hot = study("Br-gamma", parameters={"distance": 1610, "teff": 26000})
    with pytest.warns(pf.PcygflowWarning):
        fitted = fit(hot, spectrum=brackett[1], resolving_power=4000)
    assert "the fit is outside the model's range: teff" in fitted.attrs["warnings"]


@pytest.mark.long
def test_fits_to_two_lines_scatter_as_forecast():
    instrument = {"resolving_power": 4000, "photons": 1e4}
    both = study("H-alpha", "Br-gamma", baselines=[66, 250], instrument=instrument)
    found = pf.monte_carlo(both, trials=100, client=contextlib.nullcontext(), progress=False)
    assert found["holds"].all()


P_CYG = """
[model]
kind = "hydrogen_wind"
levels = 12
temperature_radii = [3, 10]
outer_radius = 300
[parameters]
mdot = [2.1e-5]
vinf = [185]
alpha = [2.5]
vc = [30]
t1 = [15000]
v_turb = [15]
dt2 = 2500
dt3 = 2000
helium = 0.3
teff = 18100
"""


def p_cyg_fit(cli, here, text):
    (here / "p_cyg.toml").write_text(text)
    flags = "--unit angstrom --medium air --snr 50 --resolving-power 15000 --continuum 0"
    flags += " --mask 6569.5:6570.5 --fit-velocity --format json"
    path = DATA / "spectra" / "p_cyg_h_alpha.txt"
    return json.loads(cli("fit", "p_cyg.toml", "--spectrum", path, *flags.split()).stdout)


@needs_data
@pytest.mark.parametrize("accuracy", ["default", long_case("fine")])
def test_p_cygs_own_line(cli, here, accuracy):
    fitted = p_cyg_fit(cli, here, f'{P_CYG}[numerics]\naccuracy = "{accuracy}"')
    assert fitted["reduced_chi2"] < 55
    assert fitted["files"][0]["chi2"] == pytest.approx(fitted["chi2"], rel=1e-5)
    assert any("model's own limit" in warning for warning in fitted["warnings"])


@needs_data
@pytest.mark.long
def test_p_cygs_own_line_with_departures(cli, here):
    fitted = p_cyg_fit(cli, here, P_CYG.replace("[model]", "[model]\ndepartures = 0.3"))
    assert fitted["reduced_chi2"] <= 12
    assert any("as large as their priors expect" in warning for warning in fitted["warnings"])


def test_the_h_band_is_near_what_chara_measured():
    """Richardson et al. (2013) fitted a disc and a Gaussian halo."""
    tables = tomllib.loads(P_CYG)
    tables["parameters"] |= {"mdot": [3e-5], "distance": 1610}
    baselines = np.array([34, 66, 108, 156, 250, 330])
    found = pf.profile(pf.Study(**tables, baselines=baselines), line=16500.0)
    x = np.pi * baselines / 1.65e-6 * np.radians(1 / 3.6e6)
    seen = 1.1 * j1(0.41 * x) / (0.41 * x) + 0.45 * np.exp(-((0.96 * x) ** 2) / (4 * np.log(2)))
    assert_allclose(found["continuum_visibility"], seen, atol=0.06)


def test_a_line_in_a_wide_band_gets_panels_of_its_own():
    band = {"resolving_power": 2000, "windows": [[21000, 22400]], "medium": "vacuum"}
    model = study("Br-gamma", parameters={"mdot": TRUTH["mdot"]}, instrument=band)
    labels = []
    for panel in fit_panels(fit(model, observed("Br-gamma", **band)[0])):
        panel(ax := Figure().add_subplot())
        labels.append(ax.get_xlabel().split()[0])
    assert labels == ["baseline", "baseline", "vacuum", "vacuum"]
    assert_allclose(ax.dataLim.intervalx, 21661 * (1 + np.array([-1500, 1500]) / C), atol=15)
