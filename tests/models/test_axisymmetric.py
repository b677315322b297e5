"""Flows that are not round, against a brute-force program and closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pcygflow as pf
from pcygflow.models.base import baseline_vectors
from pcygflow.models.radial.geometry import Shape
from tests.support import REFERENCE, SHAPE, hydrogen, long_case, reference, solved, wind
from tests.user_models import Line, TwoPoints

VELOCITY = np.arange(-120.0, 121, 20)
EACH_CASE = pytest.mark.parametrize("case", ["rotating_three_level", "polar_br_gamma"])


def turned(make=wind, angles=(0, 45, 90, 135), **parameters):
    baselines = {"values": [20, 60], "angles": list(angles)}
    return make(SHAPE | parameters, model={"geometry": "axisymmetric"}, baselines=baselines)


def random_shape(seed):
    rng = np.random.default_rng(seed)
    drawn = 3 ** rng.uniform(-1, 1), rng.uniform(0, 150), rng.uniform(15, 85), rng.uniform(0, 360)
    shape = {name: [value] for name, value in zip(SHAPE, drawn, strict=True)}
    return turned(hydrogen if seed % 2 else wind, **shape)


def complex_visibility(profile):
    return (profile["visibility"] * np.exp(1j * np.radians(profile["phase"]))).values


def errors(ds):
    return pf.uncertainties(ds.isel(model=0))["sigma_interferometry"]


@EACH_CASE
def test_the_reference(case):
    study, stored = reference(f"axisymmetric/{case}")
    found = pf.profile(study, velocity=stored["velocity"])
    assert (abs(found["flux"] - stored["flux"]) / np.maximum(found["flux"], 1)).max() < 0.01
    expected = stored["visibility_real"] + 1j * np.array(stored["visibility_imag"])
    assert_allclose(complex_visibility(found), expected, rtol=0, atol=0.003)
    ds = solved(study)
    assert_allclose(errors(ds), stored["sigma_interferometry"], rtol=0.03)
    assert_allclose(errors(ds.drop_vars("fisher_phase")), stored["sigma_without_phase"], rtol=0.03)


@EACH_CASE
def test_linearized_matches_full(case):
    study, _ = reference(f"axisymmetric/{case}")
    full = study.replace(numerics={"derivatives": "full"})
    assert_allclose(errors(solved(study)), errors(solved(full)), rtol=0.002)


@pytest.mark.parametrize("seed", [0, 1, 3, 112, 132])
def test_default_matches_fine(seed):
    study = random_shape(seed)
    fine = study.replace(numerics={"accuracy": "fine"})
    assert_allclose(errors(solved(study)), errors(solved(fine)), rtol=0.03, equal_nan=False)


@pytest.mark.parametrize(("contrast", "v_rot"), [(0.4, 0), (2, 0), (3, 0), (3, 20)])
def test_long_baselines_get_the_azimuths_that_the_position_angle_needs(contrast, v_rot):
    study = turned(contrast=[contrast], v_rot=[v_rot], inclination=[80]).replace(
        baselines={"values": [110, 220, 330], "angles": [0, 45, 90, 135]}
    )
    fine = study.replace(numerics={"accuracy": "fine"})
    assert_allclose(errors(solved(study)), errors(solved(fine)), rtol=0.03, equal_nan=False)


@pytest.mark.parametrize("make", [wind, hydrogen])
def test_a_round_one_is_the_sphere_and_has_no_angles_to_measure(make):
    ds = solved(turned(make, contrast=1, v_rot=0))
    sphere = solved(make(baselines=[20, 60]))
    own = dict.fromkeys(("param_i", "param_j"), sphere["param_i"].values)
    assert_allclose(errors(ds.sel(own).isel(angle=2)), errors(sphere), rtol=0.01)
    assert np.isinf(errors(ds).sel(param=["inclination", "position_angle"])).all()
    assert np.isfinite(errors(ds).sel(param="mdot")).all()
    assert not ds["fisher_phase"].any()


@pytest.mark.parametrize("derivatives", ["linearized", "full"])
@pytest.mark.parametrize(
    ("name", "value"), [("v_rot", 0), ("inclination", 90), ("position_angle", 30)]
)
def test_what_symmetry_hides_from_a_spectrum_has_an_infinite_error(name, value, derivatives):
    study = turned(**{name: [value]}).replace(numerics={"derivatives": derivatives})
    found = pf.uncertainties(solved(study)).isel(model=0)
    assert np.isinf(found["sigma_spectroscopy"].sel(param=name))
    assert np.isfinite(found["sigma_spectroscopy"].sel(param="mdot"))
    assert np.isfinite(found["sigma_interferometry"].sel(param=name)).all()


def test_turning_source_and_baseline_together_changes_nothing():
    first, second = (solved(turned(angles=[10 + x], position_angle=[30 + x])) for x in (0, 77))
    assert_allclose(errors(first), errors(second), rtol=1e-5)


def test_the_opposite_baseline_sees_the_conjugate():
    study, vectors = turned(), baseline_vectors(40.0, np.array([20, 200]))
    wavelength = 6564.61 + np.array([-1, 0.5])
    _, seen = study.model.observe_uv(study.centre, wavelength, vectors.imag, vectors.real)
    assert_allclose(seen[0], seen[1].conj(), atol=1e-12)
    assert abs(seen.imag).min() > 1e-3


def test_seen_from_the_pole_there_is_no_phase():
    found = pf.profile(turned(inclination=[0]), velocity=VELOCITY)
    assert_allclose(complex_visibility(found).imag, 0, atol=1e-12)


def test_the_phase_on_a_short_baseline_gives_the_images_photocentre():
    study = turned(contrast=[1], inclination=[90], position_angle=[0])
    found, rays = pf.profile(study, velocity=VELOCITY), study.solver(study.centre).mesh.rays
    light = found["image"] * rays.area[:, None]
    east = (light * found["p"] * np.sin(np.radians(found["sky_angle"]))).sum(["p", "sky_angle"])
    east *= study.model.angular_radius(study.centre) / light.sum(["p", "sky_angle"])
    assert_allclose(found["east"], east, atol=2e-3 * abs(east).max().item())
    assert_allclose(found["north"], 0, atol=1e-9)
    # The side at position_angle + 90 degrees, which is east, recedes.
    assert found["east"].sel(velocity=80) > 0 > found["east"].sel(velocity=-40)


def test_a_users_complex_visibility_has_the_closed_forms_matrices():
    baselines = {"values": [50], "angles": [0, 90]}
    ds = solved(pf.Study({"east": [1e-3], "ratio": 0.25}, model=TwoPoints(), baselines=baselines))
    # Unresolved, the pair is a point at its photocentre, a fifth of the way to the fainter.
    slope = 2 * np.pi * 50 / 1.6e-6 * np.radians(0.2 / 3.6e6)
    assert_allclose(ds["fisher_phase"].squeeze(), [0, slope**2 / 2], rtol=1e-5, atol=1e-12)


def test_a_round_study_has_no_angles_or_phase():
    ds = solved(wind(baselines={"values": [30], "angles": [0, 90]}))
    assert ds.identical(solved(wind(baselines=[30])))


def test_misuse_is_named():
    class Complex(Line):
        def observe(self, values, wavelength, baseline):
            flux, visibility = super().observe(values, wavelength, baseline)
            return flux, 1j * visibility

    with pytest.raises(pf.InputError, match="Write `observe_uv`"):
        pf.profile(pf.Study({"height": [1], "size": 1}, model=Complex()))
    with pytest.raises(pf.InputError, match='contrast needs geometry = "axisymmetric"'):
        wind({"contrast": 2})
    with pytest.raises(pf.InputError, match="180 degrees apart"):
        turned(angles=[0, 180])
    with pytest.raises(pf.InputError, match="not round"):
        pf.plots.phase(pf.profile(wind(), velocity=[0]))
    with pytest.warns(pf.PcygflowWarning, match="50% of the grid .* contrast is beyond"):
        pf.sweep(turned(contrast=[2, 5]))


def test_profile_check_and_gain_take_it(cli):
    small = turned(alpha=4, t1=13000, vc=35, v_rot=60, inclination=60)
    checked = pf.check(small, "contrast", progress=False)
    assert checked.attrs["converged"]
    assert_allclose(checked["merit"][:, 0], pf.merit(solved(small), "contrast"), rtol=1e-9)
    assert pf.plots.check(checked).lines
    path = REFERENCE / "axisymmetric/rotating_three_level.toml"
    assert "photocentre moves" in cli("profile", path, "--plot", "p.png", "-o", "p.nc").stdout
    assert "angle (deg)" in cli("gain", path, "--target", "contrast", "--plot", "g.png").stdout


DISC = {"contrast": [30], "v_rot": [90], "rotation_exponent": [0.5], "thinness": [6]}


@pytest.mark.parametrize("make", [wind, long_case(hydrogen)])
def test_a_keplerian_discs_errors_are_those_of_whole_solutions_on_a_fine_mesh(make):
    study = turned(make, **DISC)
    found = errors(solved(study))
    assert np.isfinite(found).all()
    for numerics, limit in [({"derivatives": "full"}, 0.003), ({"accuracy": "fine"}, 0.03)]:
        assert_allclose(found, errors(solved(study.replace(numerics=numerics))), rtol=limit)


def test_the_general_laws_meet_the_usual_ones():
    usual = solved(turned())
    general = solved(turned(rotation_exponent=[1], thinness=[1]))
    own = dict.fromkeys(("param_i", "param_j"), usual["param_i"].values)
    assert_allclose(errors(general.sel(own)), errors(usual), rtol=1e-3)


def test_a_thin_disc_keeps_the_mass_loss_rate_and_turns_as_kepler_says():
    shape = Shape.of(
        {name: given[0] for name, given in (SHAPE | DISC).items()} | {"inclination": 0}
    )
    cosine, weight = np.polynomial.legendre.leggauss(40)
    density = [shape.along((1 - z**2) ** 0.5, 0, np.ones(1), z)[0].item() for z in cosine]
    assert weight @ density / 2 == pytest.approx(1)
    edge_on = shape._replace(sine=1, cosine=0)
    assert edge_on.along(4, np.pi / 2, np.array(4.0), np.array(0.0))[1] == pytest.approx(90 / 2)


def test_a_rotation_that_no_mesh_could_follow_is_refused():
    with pytest.raises(pf.InputError, match="v_rot = 3000 km/s must be at most 1000"):
        turned(v_rot=[3000])
    with pytest.raises(pf.InputError, match="Lower v_rot, or raise v_turb"):
        pf.profile(turned(v_rot=[1000], inclination=[90]))


@pytest.mark.parametrize(("east", "ratio"), [([200], 0.1), (330, 1e-5)])
def test_a_wide_pair_has_the_same_errors_however_it_is_written(east, ratio):
    def error(parameters, model):
        instrument = {"preset": "mircx-lr", "magnitude": 3}
        study = pf.Study(parameters, model=model, instrument=instrument)
        fisher = pf.likelihood(study, night=pf.Night("chara", 38, hours=1)).fisher()
        return np.sqrt(np.diag(np.linalg.inv(fisher)))

    polar = {"separation": east, "position_angle": 90, "flux_ratio": [ratio]}
    by_offset = error({"east": east, "ratio": [ratio]}, TwoPoints())
    assert_allclose(by_offset, error(polar, {"kind": "binary"}), rtol=1e-3)
