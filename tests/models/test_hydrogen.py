"""The hydrogen wind and the continuum, against closed forms and their own limits."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import constants, integrate, special

import pcygflow as pf
from pcygflow.instruments.recording import record
from pcygflow.models.hydrogen import equilibrium
from pcygflow.models.hydrogen.atom import build_atom
from pcygflow.models.hydrogen.model import HydrogenWind
from tests.support import hydrogen, random_hydrogen_values, solved, wind
from tests.user_models import Mist

OUTSIDE = "of the grid is outside the model's range"
BOTH = ["H-alpha", "Br-gamma"]


def saha(n, temperature):
    """n_n / n_e^2 in LTE, in cm^3."""
    thermal = constants.h**2 / (2 * np.pi * constants.m_e * constants.k * temperature)
    return n**2 * (1e4 * thermal) ** 1.5 * np.exp(157_803 / n**2 / temperature)


def test_collisions_bring_lte():
    def departure(mdot):
        found = pf.profile(hydrogen({"mdot": [mdot], "clumping": 1000}), r=[1.5], velocity=[0])
        return abs(found["populations"] / found["n_e"] ** 2 / saha(found["level"], 13000) - 1).max()

    assert departure(0.1) < 0.01
    assert departure(1e-7) > 0.5


def test_every_atom_is_counted():
    study = hydrogen({"t1": 6000, "teff": 9000, "helium": 0.3, "clumping": 4})
    found = pf.profile(study, velocity=[0])
    area = 4 * np.pi * (found["r"] * 76 * 6.957e10) ** 2
    atoms = 4 * 2e-5 * 1.98841e33 / 3.15576e7 / (area * found["v"] * 1e5 * 1.6735e-24 * 2.2)
    assert_allclose(found["n_e"] + found["populations"].sum("level"), atoms, rtol=2e-4)
    assert (found["n_e"] / atoms).min() < 0.1


@pytest.mark.parametrize("depth", [0.3, 3])
def test_pure_scattering_conserves_flux(depth):
    """The shell is far enough out for the star to catch almost none of what is sent back."""
    study = pf.Study({"scattering": [120 * depth]}, model=Mist(60.0, 120.0), baselines=[50])
    found = pf.profile(study, velocity=[0])
    assert_allclose(found["continuum_flux"], 1, rtol=0.003)
    k = 50 / study.b0
    assert_allclose(
        found["continuum_visibility"], np.exp(-depth) * 2 * special.j1(k) / k, atol=0.02
    )


def test_a_thin_free_free_wind():
    """With the emissivity e / r^4, a ray past the star has I = e pi / (2 p^3)."""
    weak, model = 1e-4, Mist(outer=3000.0)
    study = pf.Study({"absorption": [weak]}, model=model, baselines={"unit": "B0", "values": [1.0]})

    def ring(p, k):
        in_front = (0.6 - 1) * (np.arcsin(p) - p * np.sqrt(1 - p * p)) if p < 1 else 0.6 * np.pi
        return in_front / p**2 * special.j0(k * p)

    def transform(k):
        pieces = (0, 1), (1, 30), (30, 3000)
        return sum(integrate.quad(ring, *ends, args=(k,), limit=2000)[0] for ends in pieces)

    found = pf.profile(study, velocity=[0])
    flux = float(found["continuum_flux"])
    assert (flux - 1) / weak == pytest.approx(transform(0), rel=2e-3)
    fringes = flux * found["continuum_visibility"].item() - 2 * special.j1(1)
    assert fringes / weak == pytest.approx(transform(1), abs=5e-3)
    redder = pf.profile(study, line=2 * model.line)["continuum_flux"]
    assert (redder - 1) / (flux - 1) == pytest.approx(4, rel=2e-3)


def count_failures(winds):
    model, rng, r = HydrogenWind(), np.random.default_rng(12), 1 + np.geomspace(1e-4, 999, 60)
    usual = {name: parameter.default for name, parameter in model.parameters.items()}
    gases = (model.radial_fields(usual | random_hydrogen_values(rng), r) for _ in range(winds))
    return sum(not (gas["populations"].values > 0).all() for gas in gases)


def test_populations_converge_in_all_but_one_wind_in_a_thousand():
    assert count_failures(1100) <= 1


@pytest.mark.long
def test_populations_converge_in_many_more():
    assert count_failures(10_000) < 10


def test_a_radius_that_does_not_converge_flags_its_model(monkeypatch):
    gas = np.array([[[n, 1e-6, 1e-6, 1e4, 2e4] for n in np.geomspace(1e10, 1e9, 20)]])
    gas[0, 11, 0] = np.nan
    densities, _ = equilibrium.populations(build_atom(10), gas, np.linspace(2, 4, 20))
    assert np.isnan(densities[0, 11]).all()
    assert np.isfinite(densities[0, np.r_[:8, 16:20]]).all()  # but for those solved beside it

    def failing_near_the_star(atom, gas, r):
        densities, phi = equilibrium.populations(atom, gas, r)
        densities[:, r < 1.001] = np.nan
        return densities, phi

    monkeypatch.setattr("pcygflow.models.hydrogen.gas.populations", failing_near_the_star)
    ds = solved(hydrogen())
    assert ds["status"].item() == 2
    assert ds["fisher_visibility"].isnull().all()
    with pytest.raises(pf.InputError, match="did not converge"):
        pf.profile(hydrogen())


def test_a_radius_has_the_same_populations_whatever_is_solved_beside_it():
    study, rng = hydrogen(), np.random.default_rng(5)
    for _ in range(6):
        values, r = study.centre | random_hydrogen_values(rng), np.geomspace(1.001, 900, 21)
        shuffled = rng.integers(r.size, size=30)  # with repeats, and in no order
        in_order, mixed = (study.model._gas_of(values, at).levels[0] for at in (r, r[shuffled]))
        assert_allclose(mixed, in_order[shuffled], rtol=1e-6)
        assert_allclose(study.model._gas_of(values, r[7:8]).levels[0, 0], in_order[7], rtol=1e-6)


def test_cold_neutral_gas_is_solved_from_nothing():
    gas = np.array([[[1e12, 1e-6, 1e-6, kelvin, 5000] for kelvin in (3500, 2500, 1500)]], float)
    densities, _ = equilibrium.populations(build_atom(20), gas, np.array([1.1, 1.2, 1.3]))
    assert_allclose(densities[0].sum(axis=1), 1e12)
    assert (densities[0, :, -1] < 1e8).all()


def test_an_inverted_line_gives_numbers_that_a_finer_mesh_confirms():
    study = hydrogen(
        {"t1": 8000, "teff": 12000, "mdot": [1e-5]}, {"lines": "Pf-alpha", "levels": 20}
    )
    assert study.model.structure(study.centre, np.geomspace(1.1, 300, 60)).opacity.min() < 0
    velocity = np.arange(-220, 220, 20)
    found = pf.profile(study, velocity=velocity)
    fine = pf.profile(study.replace(numerics={"accuracy": "fine"}), velocity=velocity)
    assert_allclose(found["flux"], fine["flux"], rtol=0.01)


def test_lines_add_their_information():
    each = [solved(hydrogen(model={"lines": [line]})) for line in BOTH]
    both = solved(hydrogen(model={"lines": BOTH}))
    for name in ("fisher_spectroscopy", "fisher_visibility"):
        assert_allclose(both[name], each[0][name] + each[1][name], rtol=1e-6)


def test_a_spectrum_is_blind_to_distance():
    errors = pf.uncertainties(solved(hydrogen({"distance": [1600]})), "distance")
    assert np.isinf(errors["sigma_spectroscopy"]).all()
    assert np.isfinite(errors["sigma_interferometry"]).all()


def test_an_instrument_takes_the_lines_in_its_band_and_else_the_continuum():
    def through(band, lines=BOTH):
        return hydrogen(model={"lines": lines}, instrument={"resolving_power": 500, "band": band})

    both, alone = (solved(through([20000, 24000], lines)) for lines in (BOTH, ["Br-gamma"]))
    assert_allclose(both["fisher_visibility"], alone["fisher_visibility"], rtol=1e-6)
    study = through([15000, 17500])
    pixels = study.observer.setups.own.pixels
    seen = record(study.solver(study.centre), study.stencil(study.centre), pixels, study.baselines)
    assert_allclose(seen.flux, np.eye(3, 1) + 0 * pixels.wavelength, atol=1e-12)
    for channel in (0, 100, -1):
        expected = pf.profile(study, line=pixels.wavelength[channel])["continuum_visibility"]
        assert_allclose(seen.vis2[:, 0, channel], expected**2, atol=5e-4)


def test_wings_grow_with_the_mean_density_and_the_line_with_its_square():
    def measure(**parameters):
        flux = pf.profile(hydrogen(parameters), velocity=[0, 400])["flux"].values
        return (flux[1] - 1) / flux[0]

    assert measure(mdot=[5e-6], clumping=4) / measure(mdot=[1e-5]) == pytest.approx(0.5, abs=0.1)
    bare = pf.profile(hydrogen(model={"electron_scattering": False}), velocity=[800])
    assert bare["flux"].item() == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"lines": ["H-omega"]}, "H-omega"),
        ({"lines": ["Br-gamma"], "levels": 6}, "comes from level 7"),
        ({"lines": ["H-alpha", "h-alpha"]}, "named twice"),
        ({"lines": []}, "empty"),
        ({"window": 1e5}, "window"),
    ],
)
def test_bad_settings_are_named(model, message):
    with pytest.raises(pf.InputError, match=message):
        hydrogen(model=model)


def test_each_wind_warns_where_a_study_leaves_its_range():
    with pytest.warns(pf.PcygflowWarning, match=f"^50% {OUTSIDE}: .* would be neutral"):
        ds = pf.sweep(wind({"t1": [7000, 13000]}))
    assert "50%" in ds.attrs["doubts"]
    with pytest.warns(pf.PcygflowWarning, match=f"^25% {OUTSIDE}: teff is above 25,000 K"):
        pf.sweep(hydrogen({"teff": [15e3, 18e3, 22e3, 35e3]}))
    with pytest.warns(pf.PcygflowWarning, match="this point is outside .* Lyman alpha escapes"):
        pf.profile(hydrogen(), at={"mdot": 1e-10}, velocity=[0])
    assert not wind().doubts() + hydrogen().doubts() + pf.Study.load("grid5").doubts()


def test_the_warning_of_neutral_gas_agrees_with_the_solved_atom():
    def neutral(t1):
        gas = pf.profile(hydrogen({"t1": t1, "mdot": [1.5e-5]}), r=[1.5, 3, 10], velocity=[0])
        return float((gas["populations"][0] / gas["n_e"]).max())

    for t1 in (5500, 6500, 9500, 13000):
        assert bool(wind({"t1": [t1]}).doubts()) == (neutral(t1) > 0.1)


def test_profile_check_and_gain_take_it(cli, here):
    (here / "h.toml").write_text(
        "[model]\nkind = 'hydrogen_wind'\nlevels = 10\nlines = ['H-alpha', 'Br-gamma']\n"
        "[parameters]\nalpha = 3\nmdot = [2e-5]\nvinf = 200\nvc = 30\nt1 = 13000\n"
        "clumping = [2]\n[baselines]\nvalues = [30, 100]\n"
    )
    shown = cli("profile", "h.toml", "--plot", "p.png", "-o", "p.nc").stdout
    assert shown.count("Half of the line's light") == 2
    assert "16500 Å:\n  The continuum is" in cli("profile", "h.toml", "--line", "16500").stdout
    checked = cli("check", "h.toml").stdout
    for label in ("15 levels", "no electron scattering", "4 times the clumping", "converged, to"):
        assert label in checked
    rows = cli("gain", "h.toml", "--format", "csv", "--plot", "g.png").stdout.splitlines()
    assert [row.split(",")[2] for row in rows[1:]] == [*BOTH, "H-alpha + Br-gamma"]
