import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pcygflow as pf
from pcygflow.instruments.recording import record
from tests.support import NO_FLOORS, disc, hydrogen, solved, wind
from tests.user_models import Fragile, Line

SPICA = {"preset": "spica-hr", "magnitude": 4.3}
FAINT = {"magnitude": 9, "frame_time": 0.02}


def plan(*arguments, **options):
    return pf.plan(*arguments, progress=False, **options)


def test_a_plan_is_the_sum_of_its_exposures_in_a_sweep():
    study = wind({"distance": [1800]}, instrument=SPICA | NO_FLOORS | FAINT)
    planned = plan(study, pf.Night("chara", 38.03, 4), telescopes=3)
    assert planned.sizes["option"] == 20
    best = planned.isel(option=0)
    assert best["hours"] == 4  # half of which is for calibrators
    lengths, counts = np.unique(np.hypot(best["u"], best["v"])[best["uses"]], return_counts=True)
    assert counts.sum() == 12
    ds = solved(study.replace(baselines=lengths, instrument={"telescopes": 3})).isel(model=0)
    total = 4 * ds["fisher_spectroscopy"].values + np.tensordot(counts, ds["fisher_visibility"], 1)
    assert_allclose(best["sigma_median"], np.sqrt(np.diag(np.linalg.inv(total))), rtol=1e-4)
    assert_allclose(
        best["sigma_spectroscopy_median"], pf.uncertainties(ds)["sigma_spectroscopy"] / 2, rtol=1e-4
    )


def test_ranking_and_what_limits_the_error():
    night = pf.Night("chara", "+38:02", 4)
    bright, faint = (
        plan(disc([0.3, 0.4, 0.5], instrument=SPICA | {"magnitude": m}), night, telescopes=2)
        for m in (2, 12)
    )
    assert bright["option"][0] == "S1-E1"
    assert (bright["sigma_median"].diff("option") >= 0).all()
    assert (bright["sigma_worst"] > bright["sigma_median"]).all()
    assert (bright["limited_by"][0, 0], faint["limited_by"][0, 0]) == ("calibration", "photons")
    assert "planning values" in bright.attrs["caveats"]


def test_a_users_model_at_the_vlti_uses_its_apertures():
    instrument = {"resolving_power": 4000, "magnitude": 8, "zero_point": 1e4}
    study = pf.Study({"height": [1], "size": [1]}, model=Line(), instrument=instrument)
    small, large = (
        plan(study, pf.Night(a, -30), "height", telescopes=4) for a in ("vlti", "vlti-ut")
    )
    assert small["sigma_spectroscopy_median"] / large["sigma_spectroscopy_median"] == pytest.approx(
        8.2 / 1.8
    )
    assert small.sizes["option"] > 4  # with no preset, any set will do
    with pytest.raises(pf.InputError, match="zero_point"):
        plan(study.replace(instrument={"zero_point": None}), pf.Night("vlti", -30))


def test_priors_and_degeneracy():
    study, night = (
        wind({"helium": [0.2]}, instrument=SPICA),
        pf.Night("chara", 38, stations="E1,E2"),
    )
    with pytest.raises(pf.InputError, match="degenerate"):
        plan(study, night, "mdot")
    sigma = plan(study, night, "mdot", priors={"helium": 0.01})["sigma_median"].item()
    assert sigma == pytest.approx(1.5e-5 * 4 * 0.01 / 1.8, rel=1e-3)


@pytest.mark.filterwarnings("ignore:.* rests on coarse channels")
def test_a_forecast_from_a_simulated_file_is_the_plan(tmp_path):
    tables = {"instrument": SPICA, "model": {"departures": 0.2}, "priors": {"teff": 1000}}
    study = wind({"distance": [1800]}, **tables)
    night = pf.Night("chara", 38.03, 2, stations="S1,W1,W2")
    files = {"oifits": tmp_path / "a.fits", "spectrum": tmp_path / "a.csv"}
    pf.simulate(study, night, **files)
    found, planned = pf.forecast(study, **files, progress=False), plan(study, night, telescopes=3)
    for name in ("sigma_median", "sigma_spectroscopy_median", "budget", "sigma_in_time"):
        assert_allclose(found[name], planned[name], rtol=2e-3)


def test_each_target_has_its_own_r():
    study = wind({"distance": [1800]}, instrument=SPICA)
    planned = plan(study, pf.Night("chara", 38, stations="E1,E2")).squeeze("option")
    errors = planned["sigma_median"] / planned["sigma_spectroscopy_median"]
    assert_allclose(planned["r_median"], errors**2)
    assert planned["r_median"].sel(param="mdot") > planned["r_joint_median"] == 0


def test_another_spectrographs_photons_grow_with_the_night():
    study = wind(instrument={"resolving_power": 13000, "photons": 1e4})
    twin = study.replace(instrument={"spectrograph": {"photons": 1e4}})
    night = pf.Night("chara", 38, 4, stations="E1,E2")
    assert_allclose(plan(twin, night)["r_median"], plan(study, night)["r_median"])


@pytest.fixture(scope="module")
def nights():
    study = wind(instrument=SPICA | NO_FLOORS | {"vis2_calibration": 0})
    pairs = ("S1,S2", "E1,E2")
    return [pf.simulate(study, pf.Night("chara", 38, 1, stations=pair))[0] for pair in pairs]


def forecast(data, **tables):
    return pf.forecast(wind(**tables), data, "mdot", (), progress=False).squeeze()


def test_joined_data_count_as_the_separate_files(nights):
    again = nights[0].assign(vis2=nights[0]["vis2"] + 0.001)  # at the very same points
    for parts in (nights, [nights[0], again]):
        joined = xr.concat([part.drop_dims("flux_wavelength") for part in parts], "point")
        assert_allclose(forecast(joined)["sigma_median"], forecast(parts)["sigma_median"])


def test_a_channel_with_no_bandwidth_does_not_stop_the_smearing(nights):
    data = nights[0]
    holed = data["bandwidth"].where(data["wavelength"] > data["wavelength"].min(), 0)
    found = forecast(data.assign_coords(bandwidth=holed.variable))
    assert_allclose(found["sigma_median"], forecast(data)["sigma_median"])


def test_a_floor_limits_a_forecast(nights):
    assert forecast(nights)["limited_by"] == "photons"
    assert forecast(nights, instrument={"vis2_floor": 0.2})["limited_by"] == "calibration"


def test_fringes_can_measure_what_a_coarse_spectrum_cannot():
    keys = {"preset": "spica-lr", "magnitude": 2, "windows": [[6525, 6605]], "medium": "vacuum"}
    planned = plan(wind(instrument=keys), pf.Night("chara", 38, 1), "mdot", telescopes=6)
    assert planned.sizes["channel"] < 4  # fewer than the parameters
    assert planned["sigma_median"] < planned["sigma_spectroscopy_median"] == np.inf


@pytest.mark.parametrize(
    ("power", "window", "unseen"),
    [
        (2000, (6540, 6590), {"10052", "21661"}),
        (2000, (9800, 9850), {"21661"}),  # another band's line scatters its wings this far
        (2000, (16000, 16100), {"6565", "10052", "21661"}),
        (8, (16000, 18000), {"6565"}),  # and a wide channel reaches far
    ],
)
def test_only_departures_with_no_effect_are_left_out(power, window, unseen):
    keys = {"resolving_power": power, "windows": [window], "medium": "vacuum", "photons": 1e4}
    model = {"lines": ["H-alpha", "Pa-delta", "Br-gamma"], "departures": 0.3}
    study = hydrogen(model=model, instrument=keys)
    pixels, centre = study.instrument.channels(), study.centre
    narrow = study.narrowed_to([pixels])
    assert narrow.priors.items() <= study.priors.items()
    dropped = ~np.isin(study.free, narrow.free)
    assert {name.split(":")[1] for name in np.array(study.free)[dropped]} == unseen
    flux, vis2, _ = record(study.solver(centre), study.stencil(centre), pixels, study.baselines)
    assert not flux[1:][dropped].any()
    assert not vis2[:, 1:][:, dropped].any()


def test_every_instruments_other_spectrograph_has_the_departures_of_its_band():
    def keys(*window):
        return {"resolving_power": 300, "windows": [window], "medium": "vacuum", "photons": 1e4}

    first, second = keys(6400, 6700), keys(21000, 22000) | {"spectrograph": keys(16000, 17000)}
    night, model = pf.Night("chara", 38, 1, stations="S1,S2"), {"departures": 0.3}
    described = [
        plan(hydrogen(model=model, instrument=one), night, "mdot", alongside=[other]).attrs["model"]
        for one, other in ((first, second), (second, first))
    ]
    assert described[0] == described[1]


@pytest.mark.parametrize("heights", [[1.5, 2.5], [2.5, 3.5]], ids=["raises", "is not finite"])
def test_a_plan_keeps_its_ranking_if_the_central_model_fails(heights):
    keys = {"resolving_power": 3000, "photons": 100}
    night = pf.Night("chara", 38.03, 1, stations="S1,S2,E1")
    found, expected = (
        plan(pf.Study({"height": heights, "size": [1]}, model=model, instrument=keys), night)
        for model in (Fragile(), Line())
    )
    xr.testing.assert_equal(found["sigma_median"], expected["sigma_median"])
    assert found["curve_r"].isnull().all()
    assert "flux" not in found
