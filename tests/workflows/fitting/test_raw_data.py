import json
import re
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.optimize import curve_fit

import pcygflow as pf
from pcygflow.inference.least_squares import Solution
from pcygflow.models.base import Solver
from pcygflow.studies.free import free_parameters
from pcygflow.workflows.fitting import diagnostics
from tests.support import long_case
from tests.user_models import Line
from tests.workflows.fitting import night
from tests.workflows.fitting.night import TRUTH, noisy, study

ONLY_HEIGHT = pf.Study({"height": [1.0], "size": 0.6}, model=Line())


@pytest.fixture(scope="module")
def fringes(tmp_path_factory):
    return pf.read_oifits(night.write_fringes(tmp_path_factory.mktemp("night") / "fringes.fits"))


@pytest.fixture(scope="module")
def spectrum(tmp_path_factory):
    return pf.read_spectrum(night.write_spectrum(tmp_path_factory.mktemp("night") / "line.fits"))


def fit(*data, model=None, **options):
    options = {"fit_velocity": True, "starts": 1} | options
    return pf.fit(model or study(), *data, progress=False, **options)


def pulls(fitted, **more):
    truth = [(TRUTH | more)[name] for name in fitted["param"].values]
    return ((fitted["value"] - truth) / fitted["error"]).values


def spiked(data, name, place, height):
    return data.assign({name: data[name] + height * (np.arange(data[name].size) == place)})


@pytest.mark.parametrize("draws", [16, long_case(100)])
def test_a_raw_night_gives_back_its_parameters_with_pulls_of_unit_scatter(draws, fringes, tmp_path):
    """A sloping continuum, a spike, two frames, and a spectrum in air."""
    raw = pf.read_spectrum(night.write_spectrum(tmp_path / "raw.fits", spike=1.5))
    near = study().replace(parameters={"height": [1.0], "size": [0.5]})
    found = []
    for rng in map(np.random.default_rng, range(draws)):
        data = noisy(fringes, "vis2", rng), noisy(raw, "flux", rng)
        fitted = fit(*data, model=near, continuum=1, clip=5)
        assert np.flatnonzero(fitted["clipped"]).tolist() == [night.SPIKE]
        found.append([*pulls(fitted), fitted.attrs["reduced_chi2"]])
    # Three sampling errors.
    assert_allclose(np.std(found, axis=0)[:3], 1, atol=2.1 / draws**0.5)
    assert_allclose(np.mean(found, axis=0)[:3], 0, atol=3 / draws**0.5)
    assert np.mean(found, axis=0)[3] == pytest.approx(1, abs=0.2 / draws**0.5)
    assert "raw.fits at 21654.2" in fitted.attrs["report"]


def test_frames_matter_and_offsets_stand_in_for_them(fringes, spectrum):
    assert_allclose(pulls(fit(fringes, spectrum, continuum=1)), 0, atol=0.05)
    adrift = fringes.drop_vars("correction")
    with pytest.warns(pf.PcygflowWarning) as caught:
        assert abs(pulls(fit(adrift, spectrum, continuum=1))).max() > 5
    assert "fringes.fits is unknown" in str(caught[0].message)
    given = fit(adrift, spectrum, continuum=1, offsets={"fringes.fits": -night.CORRECTION})
    assert_allclose(pulls(given), 0, atol=0.05)
    later = adrift.assign_coords(mjd=adrift["mjd"] + 1)
    free = fit([adrift, later], spectrum, continuum=1, offsets={"fri*": "fit"})
    assert_allclose(pulls(free, **{"offset_fri*": -night.CORRECTION}), [0] * 4, atol=0.05)
    assert free["error"].sel(param="offset_fri*") > free["error"].sel(param="v_sys")


def test_nights_in_one_file_each_have_their_own_correction(fringes):
    wavelength, baseline = fringes["wavelength"] * 1e10, fringes["baseline"]
    correction = xr.where(fringes["mjd"] > night.MJD, 20.0, -15.0)
    vis2 = night.visibility(wavelength, baseline, TRUTH["v_sys"] - correction) ** 2
    both = fringes.assign(vis2=vis2).assign_coords(correction=correction)
    assert fit(both).attrs["chi2"] < 0.05
    with pytest.warns(pf.PcygflowWarning) as caught:
        fit(both, continuum=1)
    assert "differ by 35.0 km/s" in str(caught[0].message)


def test_a_continuum_has_the_errors_of_a_plain_fit_beside_the_model(spectrum):
    data = noisy(spectrum, "flux", np.random.default_rng(1))
    fitted, x = fit((), data, model=ONLY_HEIGHT, continuum=2), data["wavelength"].values

    def model(x, height, velocity, *terms):
        line = night.line(x, night.SPECTRUM_POWER, velocity, height)
        return np.polyval(terms, (x - 21660) / 40) * (1 + line)

    flux, error = data["flux"].values * 1e13, data["flux_err"].values * 1e13
    best, covariance = curve_fit(model, x, flux, [1, -20, 0, 0, 3], error, absolute_sigma=True)
    assert_allclose((fitted["value"] - best[:2]) / fitted["error"], 0, atol=0.02)
    assert_allclose(fitted["error"], np.sqrt(np.diag(covariance))[:2], rtol=2e-3)
    assert_allclose(fitted["model"] * 1e13, model(x, *best), rtol=2e-4)
    assert_allclose(fitted["continuum"], night.continuum(x), rtol=0.02)
    assert fitted.attrs["dof"] == x.size - 5


def test_snr_is_that_of_a_raw_continuum(spectrum):
    fitted = fit((), spectrum.drop_vars("flux_err"), model=ONLY_HEIGHT, continuum=1, snr=50)
    assert_allclose(fitted["data_err"], np.sqrt(fitted["data"] * 3e-13) / 50, rtol=0.01)


def test_oi_flux_is_fitted_alone_or_by_name(fringes, spectrum):
    alone = fit(fringes, continuum=1)
    assert (alone["kind"] == "flux").sum() == fringes.sizes["flux_wavelength"]
    assert_allclose(pulls(alone), 0, atol=0.05)
    assert "OI_FLUX is not used" in fit(fringes, spectrum, continuum=1).attrs["report"]
    both = fit(fringes, spectrum, continuum={"*": 1, "fringes.fits": 2})
    assert both.sizes["datum"] == alone.sizes["datum"] + spectrum.sizes["wavelength"]


def test_spectra_have_their_own_resolving_power_at_each_channel():
    class Doublet(Line):
        wavelengths = np.arange(10800, 21690, 0.5)

        def observe(self, values, wavelength, baseline):
            folded = np.where(wavelength < 16000, wavelength + 10830, wavelength)
            return super().observe(values, folded, baseline)

    def made(power, *lines):
        x = np.concatenate([centre + np.linspace(-30, 30, 61) for centre in lines])
        centre = np.repeat(lines, 61)
        flux = 1 + night.line(x - centre + 21660, power * 21660 / centre, 0)
        flux *= np.where(x < 16000, 700 + (x - 10830), 20)
        return xr.Dataset({"flux": ("wavelength", flux)}, {"wavelength": x})

    windows = {"windows": [[10790, 10870], [21620, 21700]], "medium": "vacuum"}
    model = pf.Study({"height": [1.0], "size": 1}, model=Doublet(), instrument=windows)
    spectra = [made(2000, 10830, 21660), made(9000, 21660)]
    powers = {"*": 9000, "spectrum1": 2000}
    fitted = fit(
        (), spectra, model=model, snr=100, continuum=1, resolving_power=powers, fit_velocity=False
    )
    assert fitted.attrs["chi2"] < 0.05
    assert fitted.attrs["dof"] == 3 * 61 - 7
    assert_allclose(pulls(fitted), 0, atol=0.05)


def test_a_headers_resolving_power_beats_a_preset_but_not_the_user(spectrum):
    def report(**keys):
        return fit((), spectrum, model=ONLY_HEIGHT.replace(instrument=keys), continuum=1).report

    assert "power of 12000" in report(preset="gravity-hr")
    assert "power of 12000" in report(preset="spica-hr")  # which cannot have taken it
    with pytest.warns(pf.PcygflowWarning, match="states a resolving power of 12000"):
        assert "power of 20000" in report(spectrograph={"resolving_power": 20000})


def test_masks_are_in_each_files_own_unit_medium_and_frame(fringes, spectrum):
    data = spiked(spectrum, "flux", night.SPIKE, 1e-12)
    mask = [(21654.3, 21654.1), (2.1690e-6, 2.2e-6)]
    fitted = fit(fringes, data, continuum=1, mask=mask)
    assert_allclose(pulls(fitted), 0, atol=0.05)
    assert "line.fits: 1 pixels are masked" in fitted.attrs["report"]
    assert (fitted["kind"] == "vis2").sum() == (fringes["wavelength"] < 2.169e-6).sum()
    with pytest.warns(pf.PcygflowWarning, match="2.16:2.17 covers no point"):
        fit(fringes, mask=[(2.16, 2.17)])


def test_a_spike_does_not_take_its_row_with_it(fringes):
    rng = np.random.default_rng(2)
    data = noisy(fringes, "vis2", rng)
    data["vis2"] = data["vis2"] * (1 + 0.1 * rng.standard_normal(12))[data["row"].values]
    model = study(instrument={"vis2_calibration": 0.1})
    fitted = fit(spiked(data, "vis2", 40, 50), model=model, clip=4)
    clean = fit(data.drop_isel(point=40), model=model)
    assert fitted["clipped"].sum() == 1
    assert_allclose((fitted["value"] - clean["value"]) / clean["error"], 0, atol=0.05)
    assert fitted.attrs["dof"] == clean.attrs["dof"]


def test_visibilities_relative_to_the_continuum(fringes, spectrum):
    scaled = fringes.assign(vis2=fringes["vis2"] * np.linspace(0.8, 1.5, 12)[fringes["row"].values])
    amplitudes = pf.read_oifits(fringes.attrs["file"], visamp=True)
    for data, options in ((scaled, {"relative": True}), (amplitudes, {})):
        fitted = fit(data, spectrum, continuum=1, **options)
        assert_allclose(pulls(fitted), 0, atol=0.05)
        assert fitted.attrs["dof"] == fitted.sizes["datum"] - 3 - 2 - 12
    assert_allclose(fitted["continuum"][fitted["kind"] == "visamp"], 1.1, rtol=1e-4)

    fitted = fit(scaled, spectrum, continuum=1, relative=True, velocity=-25, fit_velocity=False)
    truth = study().replace(parameters={"height": [1.3], "size": [0.6]})
    at_rest = spectrum.assign_coords(wavelength=spectrum["wavelength"] / (1 - 25 / night.C))
    options = {"spectrum": at_rest, "continuum": 1, "relative": True, "progress": False}
    expected = pf.forecast(truth, scaled.assign(correction=scaled["correction"] + 25), **options)
    assert_allclose(expected["sigma_median"].squeeze(), fitted["error"], rtol=0.005)


def test_points_with_absurd_errors_are_named(fringes):
    edge = fringes["wavelength"] == fringes["wavelength"].max()
    core = abs(fringes["wavelength"] - 2.166e-6) < 1.5e-10
    fit(fringes.assign(vis2_err=fringes["vis2_err"].where(~edge, 1e-4)))  # they tell nothing
    data = fringes.assign(vis2_err=fringes["vis2_err"].where(~core | (fringes["row"] > 1), 1e-10))
    words = r"4 of \d+ points rule.*1e\+08 times.*fringes.fits at 2.16\d+e-06 \(UT1-UT2, MJD 58949"
    with pytest.warns(pf.PcygflowWarning) as caught:
        fit(data)
    assert any(re.search(words, str(w.message)) for w in caught)
    with pytest.warns(pf.PcygflowWarning, match=words):
        pf.forecast(ONLY_HEIGHT, data, progress=False)
    assert not fit(data, model=study(instrument={"vis2_floor": 0.01})).attrs["warnings"]


@pytest.mark.filterwarnings("ignore:poor fit", "ignore:the prior on size")
def test_errors_that_are_stated_too_small(fringes, spectrum):
    rng = np.random.default_rng(3)
    many = [noisy(fringes, "vis2", rng, 3) for _ in range(8)]
    data = many, noisy(spectrum, "flux", rng, 3)
    stated, rescaled, resampled = (
        fit(*data, continuum=1, errors=errors) for errors in ("stated", "rescaled", "bootstrap")
    )
    assert_allclose(rescaled["error"], stated["error"] * stated.reduced_chi2**0.5, rtol=1e-3)
    assert_allclose(rescaled["error_stated"], stated["error"])
    assert_allclose(rescaled["error"], 3 * stated["error"], rtol=0.05)
    ratio = resampled["error"] / (3 * stated["error"])
    assert (
        (ratio > 0.8) & (ratio < 1.5)
    ).all()  # with only six baselines, it errs on the wide side

    prior = {"size": (0.6, 1e-5)}
    for errors in ("rescaled", "bootstrap"):
        held = fit(*data, continuum=1, errors=errors, priors=prior)
        assert held["error"].sel(param="size") == pytest.approx(1e-5, rel=0.05)


@pytest.mark.filterwarnings("ignore:poor fit")
@pytest.mark.parametrize("shared", ["exposures", "baselines"])
def test_a_bootstrap_sees_errors_that_rows_share(fringes, shared):
    """Where V^2 is linear in the parameter and off by one error a group, sigma is known."""

    class Grey(pf.Model):
        parameters = {"vis2": pf.Parameter(positive=True)}
        wavelengths, featureless = (21660.0,), True

        def observe(self, values, wavelength, baseline):
            return 1 + 0 * wavelength, np.full(
                (baseline.size, wavelength.size), values["vis2"] ** 0.5
            )

    exposure, pair = (index.ravel() for index in np.indices((20, 20)))
    errors = np.random.default_rng(4).normal(0, 0.05, 20)
    data = fringes.drop_dims("flux_wavelength").isel(point=np.zeros(400, int))
    data["vis2"] = "point", 0.5 + errors[exposure if shared == "exposures" else pair]
    labels = {"row": np.arange(400), "mjd": night.MJD + exposure / 48, "stations": pair.astype(str)}
    data = data.assign_coords({name: ("point", values) for name, values in labels.items()})
    model = pf.Study({"vis2": [0.4]}, model=Grey())
    fitted = fit(data, model=model, errors="bootstrap", fit_velocity=False)
    assert fitted["error"].item() == pytest.approx(errors.std() / 20**0.5, rel=0.05)
    assert f"20 {shared}" in fitted.attrs["report"]


def test_velocities_continua_and_shared_channels_cost_no_solves(fringes, monkeypatch):
    calls, signal = [], Solver.signal
    monkeypatch.setattr(Solver, "signal", lambda *given: calls.append(given) or signal(*given))
    fit([fringes.assign_coords(mjd=fringes["mjd"] + day) for day in range(3)], continuum=3)
    points = [given[1].points.tobytes() for given in calls if len(given[1].points) > 1]
    assert len(points) <= len(set(points)) + 2  # each pass starts where the last one ended


@pytest.mark.filterwarnings("ignore:poor fit")
def test_only_an_axis_can_be_widened(spectrum):
    dip = spectrum.assign(flux=night.continuum(spectrum["wavelength"]) * 2 - spectrum["flux"] * 0.7)
    for axis, remedy in (([0, 2], "model's own limit"), ([0.1, 2], "Widen its axis")):
        model = ONLY_HEIGHT.replace(parameters={"height": axis})
        with pytest.warns(pf.PcygflowWarning, match=f"at a bound.*{remedy}"):
            fit((), dip, model=model, continuum=1, fit_velocity=False)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"continuum": 11}, "degree from 0 to 10"),
        ({"continuum": {"lime.fits": 1}}, "continuum: unknown file"),
        ({"mask": [(1, 2, 3)]}, "list of .from, to."),
        ({"mask": [(0, 1e9)]}, "leave none"),
        ({"offsets": {"*": "fit"}}, "cannot all be fitted"),
        ({"offsets": {"line.fits": "fast"}}, "not a number in km/s"),
        ({"resolving_power": -1}, "above zero"),
        ({"clip": 1}, "at least 3"),
        ({"errors": "bootstrapped"}, "Did you mean 'bootstrap'"),
        ({"errors": "bootstrap"}, "at least 8 rows"),
    ],
)
def test_bad_options(fringes, spectrum, options, message):
    with pytest.raises(pf.InputError, match=message):
        fit(fringes.isel(point=slice(100)), spectrum, **{"continuum": 1} | options)


def test_a_stored_fit_is_whole_and_two_share_their_plots(fringes, spectrum, tmp_path):
    model = study(instrument={"preset": "gravity-hr", "spectrograph": {"flux_floor": 0.001}})
    fitted = fit(fringes, spectrum, model=model, continuum=1, path=tmp_path / "fit.nc")
    stored = xr.load_dataset(tmp_path / "fit.nc")
    xr.testing.assert_identical(stored, fitted)
    assert json.loads(stored.attrs["study"])["instrument"] == {
        "preset": "gravity-hr",
        "spectrograph": {"flux_floor": 0.001},
    }
    assert_allclose(np.diag(stored["covariance"]), stored["error"] ** 2)

    for plot, arguments in (
        (pf.plots.fit, ["flux"]),
        (pf.plots.residuals, ["vis2"]),
        (pf.plots.corner, []),
    ):
        ax = Figure().add_subplot()
        for label, color in (("one", "red"), ("$two", "green")):
            plot(stored, *arguments, ax, label=label, color=color)
        named = {text.get_text().split(":")[0] for text in ax.get_legend().get_texts()}
        assert {"one", r"\$two"} <= named
    assert len(ax.child_axes) == 6
    pair = ["height", "size"]
    edge = ax.child_axes[1].patches[0].get_xy() - stored["value"].sel(param=pair).values
    inverse = np.linalg.inv(stored["covariance"].sel(param_i=pair, param_j=pair))
    assert_allclose(np.einsum("ni,ij,nj->n", edge, inverse, edge), 2.296, rtol=1e-3)


def test_a_renewed_mesh_that_fails_gives_way_to_the_last(spectrum):
    class Broken(Solver):
        def signal(self, *given):
            return np.nan * super().signal(*given)

    class Fragile(Line):
        def solver(self, values, *given):
            solver = super().solver(values, *given)
            return Broken(self, solver.channels) if values["height"] > 1.2 else solver

    model = ONLY_HEIGHT.replace(model=Fragile())
    for errors in ("stated", "rescaled"):
        data = noisy(spectrum, "flux", np.random.default_rng(5))
        fitted = fit((), data, model=model, continuum=1, errors=errors, clip=5)
        assert abs(pulls(fitted)).max() < 3
        assert (fitted["residual"] ** 2).sum() == pytest.approx(fitted.attrs["chi2"], rel=1e-4)


@pytest.mark.filterwarnings("ignore::pcygflow.PcygflowWarning")
def test_a_parameter_that_runs_to_zero_keeps_its_slope(spectrum):
    class Positive(Line):
        parameters = Line.parameters | {"height": pf.Parameter(positive=True)}

    dip = spectrum.assign(flux=night.continuum(spectrum["wavelength"]) * 2 - spectrum["flux"] * 0.7)
    errors = [
        fit((), dip, model=ONLY_HEIGHT.replace(model=model), continuum=1, fit_velocity=False)
        for model in (Line(), Positive())
    ]
    assert errors[1]["value"] < 1e-8
    assert_allclose(errors[1]["error"], errors[0]["error"], rtol=1e-4)


@pytest.mark.parametrize(
    ("error", "misfit", "warned"), [(0.04, 1, True), (0.002, 1, False), (0.002, 7, True)]
)
def test_a_fit_that_stops_just_short_of_a_limit_in_a_narrow_valley_is_at_it(error, misfit, warned):
    free = free_parameters(ONLY_HEIGHT)
    free = replace(free, described={"height": pf.Parameter(lower=0)}, within_ranges=False)
    solution = Solution(np.array([0.001]), np.array([misfit]), np.array([[1e3]]), True, None)
    codes = [found.code for found in diagnostics._bounds(free, solution, np.array([error]))]
    assert codes == ["at_model_limit"] * warned
