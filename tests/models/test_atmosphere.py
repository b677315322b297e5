"""The whole atmosphere: against FASTWIND, and against what must hold without it."""

import numpy as np
import pytest

import pcygflow as pf
from pcygflow.constants import BOLTZMANN, THOMSON
from pcygflow.formats.structures import read_cmfgen
from pcygflow.models.atmosphere.atoms import build_atoms
from pcygflow.models.atmosphere.convergence import converged
from pcygflow.models.atmosphere.flow import STEFAN
from pcygflow.models.atmosphere.iteration import DEPARTURES, MEAN, matter_of
from pcygflow.models.atmosphere.model import _solved, _star
from pcygflow.models.atmosphere.radiation import shine
from pcygflow.models.atmosphere.transfer import continuum_rays, line_rays, radiate
from pcygflow.models.layered.gas import LayeredGas
from pcygflow.models.layered.layers import from_outside
from pcygflow.models.radial.medium import ContinuumGas
from tests.fastwind import (
    CMFGEN,
    STARS,
    atmosphere,
    cmfgen_continuum,
    errors,
    fastwind,
    supergiants,
)
from tests.support import DATA, long_case, needs_data, solved


@pytest.mark.parametrize("name", STARS)
def test_fastwinds_lines_from_its_parameters(name):
    for line, limit in {"H-alpha": 0.15, "Br-gamma": 0.2}.items():
        found = errors(atmosphere(name), name, line)
        assert found.flux < limit
        assert found.visibility < 0.03
        assert abs(found.continuum) < 0.05


@pytest.mark.parametrize("blocking", [0, 1])
@pytest.mark.parametrize("name", ["p_cyg", "kappa_cas", "rigel", "deneb"])
def test_the_flux_is_conserved_and_the_depths_are_in_lte(name, blocking):
    star, atoms = _star(fastwind(name)["parameters"] | {"blocking": blocking}), build_atoms()
    state = _solved(star)
    assert np.exp(state[DEPARTURES, 0]) == pytest.approx(1, abs=0.02)

    # A dense wind turns some of the continuum into lines.
    matter = matter_of(star, state)
    light, r = shine(star, matter, np.exp(state[MEAN])), matter.flow.r
    emitting, absorbing = (matter.levels / atoms.weight)[[atoms.upper, atoms.lower]]
    net = emitting * light.escaping - (absorbing - emitting) * light.rest
    power = (BOLTZMANN * atoms.gap * atoms.decay * atoms.weight[atoms.upper] * net).sum(axis=0)
    in_lines = np.cumsum(power * matter.path * r**2 * np.gradient(r) * (r > 1))[:-1]
    assert light.luminosity + in_lines / (STEFAN * star.teff**4) == pytest.approx(1, abs=0.02)


@needs_data
def test_the_metals_give_cmfgens_continuum_and_temperature():
    def misfit(blocking):
        study = pf.Study(CMFGEN | {"blocking": blocking}, model={"kind": "atmosphere"})
        wavelengths = 2000, 3000, 3900, 5500, 9000, 22000
        ours = [pf.profile(study, line=at)["continuum_jy"] for at in wavelengths]
        return np.abs(ours / cmfgen_continuum(wavelengths) - 1).max()

    assert misfit(0.4) < 0.03
    assert misfit(0) > 0.15
    star = _star(CMFGEN | {"blocking": 0.4, "clumping": 1, "v_turb": 15})
    ours, theirs = matter_of(star, _solved(star)), read_cmfgen(DATA / "cmfgen" / "RVTJ")
    depths = np.log([3, 1, 0.3, 0.1, 0.03])

    def temperature(r, n_e, temperature):
        return np.interp(-depths, -np.log(from_outside(6.957e10 * r, THOMSON * n_e)), temperature)

    found = temperature(ours.flow.r * star.radius, ours.n_e, ours.temperature)
    assert found == pytest.approx(temperature(theirs.r, theirs.n_e, theirs.temperature), rel=0.03)


def test_a_grey_atmosphere_has_hopfs_radiation():
    depth = np.r_[np.geomspace(30, 1e-4, 120), 0]
    r = 1 + 1e-7 * (30 - depth)
    hopf = 0.710446 - 0.133054 * np.exp(-3.4488 * depth**0.83)  # to 0.3%
    source, ones = 3 * (depth + hopf) * np.ones((8, 1)), np.ones((1, r.size))
    gas = np.array([0 * source, 0 * source, 0 * source + 1e7, 1e7 * source])
    core = np.array([source[:, 0], np.full(8, 3.0)])
    mean, _, flux = radiate(continuum_rays(r), gas, core, ones, ones, 0.0)
    assert mean == pytest.approx(source, rel=0.02)
    assert flux[:, :-1] == pytest.approx(1, abs=0.02)


def test_a_grey_star_has_hopfs_limb_darkening(monkeypatch):
    # Gas that only scatters is grey and conserves its flux, so the intensity is Hopf's H(mu).
    def grey(gas, wavelength):
        absorption, emissivity, scattering = coloured(gas, wavelength)
        return ContinuumGas(1e-9 * absorption, 1e-9 * emissivity, scattering)

    coloured = LayeredGas.continuum
    monkeypatch.setattr(LayeredGas, "continuum", grey)
    study = atmosphere("kappa_cas", teff=25_000, logg=3.8, radius=30, mdot=1e-9)
    star, mu = pf.profile(study, line=1500), np.array([0.2, 0.4, 0.6, 0.8, 1.0])
    ours = np.interp(-mu, -np.sqrt(np.maximum(1 - star["p"] ** 2, 0)), star["intensity"][:, 0])
    hopf = np.array([1.450, 1.829, 2.194, 2.553, 2.908])
    assert ours / ours[-1] == pytest.approx(hopf / hopf[-1], abs=0.005)


def test_a_line_in_a_fast_flow_escapes_as_sobolev_says():
    r, offsets = np.linspace(1, 3, 300), np.linspace(-4, 4, 81)
    weight = np.exp(-(offsets[:, None] ** 2)) * np.ones(r.size)
    weight /= weight.sum(axis=0)
    depth = np.geomspace(0.1, 10, 8)
    opacity = 100 * depth[:, None] + 0 * r  # v = 100 r Doppler widths: the depth is that all round
    gas = np.array([0 * opacity, 0 * opacity, opacity, opacity])
    rays = line_rays(r, 100 + 0 * r, 100 + 0 * r, np.arange(0, 299, 2))
    mean, _, _ = radiate(rays, gas, np.zeros((2, 8)), weight / 0.1, weight, 10.0)
    assert 1 - mean[:, 150] == pytest.approx(-np.expm1(-depth) / depth, rel=0.06)


CHANGES = {"teff": 5, "logg": 0.002, "radius": 0.1, "vinf": 0.3, "beta": 0.004, "clumping": 0.01}


@pytest.mark.parametrize("name", ["wray_977", long_case("kappa_cas"), long_case("deneb")])
def test_the_derivatives_are_those_of_whole_solutions(name):
    study = atmosphere(name, ["mdot", *CHANGES], blocking=1, clumping=2)
    solver, values = study.solver(study.centre), study.centre
    seen = study.model.line * (1 + np.linspace(-400, 400, 17) / 3e5), study.baselines
    ours = solver.signal(study.stencil(values), *seen)
    for key, change in (CHANGES | {"mdot": 0.005 * values["mdot"]}).items():
        less, more = (
            solver.coherent_flux(values | {key: values[key] + k * change}, *seen) for k in (-1, 1)
        )
        wanted = (more - less) / (2 * change)
        error = ours[:, 1 + study.adjustable.index(key)] - wanted
        assert np.abs(error).max() < 0.01 * np.abs(wanted).max(), key


def test_the_gravitys_effect_does_not_depend_on_the_mesh():
    study = atmosphere("deneb", ["logg"], blocking=1)
    seen = study.model.line * (1 + np.linspace(-400, 400, 33) / 3e5), study.baselines
    usual, fine = (
        study.model.solver(study.centre, accuracy).signal(study.stencil(study.centre), *seen)[0, 1]
        for accuracy in ("default", "fine")
    )
    assert np.abs(usual - fine).max() < 0.1 * np.abs(fine).max()


def test_a_star_over_the_eddington_limit_is_refused():
    with pytest.raises(pf.InputError, match="times the Eddington limit"):
        atmosphere("p_cyg").replace(parameters={"logg": 1.5})


def test_a_wind_that_hides_its_radius_is_refused():
    with pytest.raises(pf.InputError, match="opaque beyond `radius`"):
        pf.profile(atmosphere("p_cyg", mdot=1e-3))


def test_a_sample_of_supergiants_converges():
    with np.errstate(all="ignore"):
        states = [converged(star) for star in supergiants(16)]
    assert all(state is not None for state in states)


def test_the_slope_by_teff_holds_where_the_outer_wind_recombines():
    study = atmosphere("p_cyg", ["teff"], blocking=1, clumping=2, radius=71, vinf=185)
    seen = study.model.line * (1 + np.linspace(-250, 250, 17) / 3e5), study.baselines
    ours, whole = (
        study.model.solver(study.centre, "default", kind).signal(study.stencil(study.centre), *seen)
        for kind in ("linearized", "full")
    )
    assert np.abs(ours - whole)[:, 1].max() < 0.01 * np.abs(whole[:, 1]).max()


def test_full_derivatives_give_the_same_gain_where_the_outer_wind_recombines():
    # With coarser steps, the differences' own error passes for information at some baselines.
    given = {"mdot": [2e-5], "beta": [2.5], "vinf": [185], "clumping": 2, "teff": 18700}
    given |= {"logg": 2.25, "helium": 0.29, "radius": 71, "distance": 1610}
    priors = {"distance": 180, "angular_diameter": [0.41, 0.025], "teff": 1000, "clumping": 1}
    model = {"kind": "atmosphere", "departures": 0.3}
    study = pf.Study(given, model=model, priors=priors)
    usual, full = (
        pf.merit(pf.expose(solved(study.replace(numerics={"derivatives": kind})), 1e6), "mdot")
        for kind in ("linearized", "full")
    )
    assert full.to_numpy() == pytest.approx(usual.to_numpy(), rel=0.02)


@pytest.mark.parametrize("name", ["p_cyg", long_case("deneb")])
def test_fine_accuracy_solves_the_gas_at_more_radii_and_still_gives_fastwinds_line(name):
    usual = atmosphere(name)
    fine = usual.replace(numerics={"accuracy": "fine"})
    coarse, close = pf.profile(usual), pf.profile(fine)
    assert close.sizes["r"] == coarse.sizes["r"] + 36
    assert (close["continuum_jy"] / coarse["continuum_jy"]).item() == pytest.approx(1, abs=0.02)
    found = errors(fine, name, "H-alpha")
    assert found.flux < 0.15
    assert found.visibility < 0.03


def test_a_longer_wind_adds_to_a_dense_winds_line_and_leaves_a_thin_ones():
    def gained(name, **changes):
        study = atmosphere(name, **changes)
        (longer,) = study.model.alternatives().values()
        seen = [pf.profile(one, velocity=[0]) for one in (study, study.replace(model=longer))]
        assert [float(one["r"].max()) for one in seen] == pytest.approx([120, 360])
        return (seen[1]["flux"] / seen[0]["flux"]).item() - 1

    assert gained("p_cyg", blocking=1, clumping=2) > 0.01
    assert abs(gained("rigel")) < 0.005


@pytest.mark.parametrize("radius", [10, 5000, np.nan])
def test_an_outer_radius_out_of_range_is_refused(radius):
    with pytest.raises(pf.InputError, match="outer_radius"):
        atmosphere("rigel").replace(model={"outer_radius": radius})
