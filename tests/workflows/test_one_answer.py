"""One night has one set of error bars, whichever way they are asked for."""

import contextlib
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pcygflow as pf
from pcygflow.studies.free import likelihood_of
from pcygflow.workflows.planning.scheduling import schedule_at_baselines
from tests.support import hydrogen, inverse, long_case, solved, wind
from tests.workflows.planning.turning import night, spotted

FLOORS = {"vis2_floor": 0.02, "flux_floor": 0.01}
CALIBRATION = {"vis2_calibration": 0.05, "continuum_calibration": 0.02}
PHASES = {"phase_floor": 0.5, "closure_calibration": 2}
RIPPLES = {"vis2_ripple": 0.03, "vis2_bias": 0.1, "flux_ripple": 0.02, "phase_ripple": 2}
KEYS = {"resolving_power": 2000, "photons": 3e3, "exposure": 900}
TWO = {"alpha": 4, "t1": 13000}
# Its line is far fainter on the long baselines, whose phases are then far noisier there.
UNEVEN = {"size": [1.0], "drift": [0.5]}

CASES = {
    "floors": lambda: wind(TWO, instrument=KEYS | FLOORS),
    "calibration": lambda: wind(TWO, instrument=KEYS | CALIBRATION),
    "phases": lambda: spotted(UNEVEN, PHASES | FLOORS | CALIBRATION),
    "phases alone": lambda: spotted(UNEVEN, {"vis2_floor": 1, "flux_floor": 1, "photons": 3e4}),
    "ripples": lambda: spotted(UNEVEN, PHASES | FLOORS | RIPPLES | {"exposure": 300}),
    "lines": lambda: hydrogen(
        model={"lines": ["H-alpha", "Br-gamma"]}, instrument=KEYS | {"resolving_power": 500}
    ),
    "departures": lambda: wind(
        TWO, model={"departures": 0.05}, priors={"vinf": 2}, instrument=KEYS | FLOORS
    ),
}
SITE = night(hours=0.5)


def errors(like):
    sigma = np.diag(inverse(like.fisher().values)) ** 0.5
    return sigma[: len(like.free.adjustable)]


def planned(study):
    return pf.plan(study, SITE, study.adjustable, telescopes=4, progress=False).isel(option=0)


@pytest.mark.parametrize("case", CASES)
def test_the_plan_is_the_likelihoods_and_the_forecast_of_its_simulated_file(case, here):
    study = CASES[case]()
    expected = planned(study)
    assert_allclose(errors(pf.likelihood(study, night=SITE)), expected["sigma_median"], rtol=1e-4)

    pf.simulate(study, SITE, output="a.fits", spectrum="a.csv")
    found = pf.forecast(study, "a.fits", study.adjustable, spectrum="a.csv", progress=False)
    for name in ("sigma_median", "sigma_spectroscopy_median", "budget"):
        assert_allclose(found[name].squeeze(), expected[name].squeeze(), rtol=2e-3, err_msg=name)


def test_a_floor_adds_in_quadrature_to_a_file_that_was_made_without_it():
    study = spotted(instrument={"vis2_floor": 0.02, "flux_floor": 0.003, "phase_floor": 1})
    fringes, spectrum = pf.simulate(spotted(), SITE)
    found = pf.forecast(study, fringes, spectrum=spectrum, progress=False)
    assert_allclose(found["sigma_median"][0], planned(study)["sigma_median"], rtol=1e-3)


def test_what_is_known_beforehand_counts_alike_everywhere():
    known = {"spectrum": {"resolving_power": 5000, "snr": 100}}
    priors = {"distance": 30, "angular_diameter": 0.004}
    study = wind(TWO, instrument=KEYS | FLOORS, known=known, priors=priors)
    expected = planned(study)["sigma_median"]
    assert_allclose(errors(pf.likelihood(study, night=SITE)), expected, rtol=1e-4)
    fringes, spectrum = pf.simulate(study, SITE)
    found = pf.forecast(study, fringes, study.adjustable, spectrum=spectrum, progress=False)
    assert_allclose(found["sigma_median"][0], expected, rtol=2e-3)
    trials = pf.monte_carlo(
        study, SITE, trials=100, client=contextlib.nullcontext(), progress=False
    )
    assert_allclose(trials["forecast"].sel(technique="interferometry"), expected, rtol=1e-4)
    assert trials["holds"].all()


def scatter_over_plan(study, trials):
    """Fit the simulated files of true models that are drawn from the priors."""
    rng, misses = np.random.default_rng(0), []
    for seed in range(trials):
        at = {k: study.centre.get(k, 0) + rng.normal(0, s) for k, s in study.priors.items()}
        data = pf.simulate(study, SITE, at=at, seed=seed)
        fitted = pf.fit(study, *data, starts=1, progress=False)["value"]
        misses.append([fitted.sel(param=k) - at.get(k, study.centre[k]) for k in study.adjustable])
    return np.sqrt(np.mean(np.square(misses), axis=0)) / planned(study)["sigma_median"].values


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::pcygflow.PcygflowWarning")
@pytest.mark.parametrize("case", CASES)
def test_fits_to_simulated_files_scatter_as_planned(case):
    assert_allclose(scatter_over_plan(CASES[case](), 600), 1, atol=3 / np.sqrt(1200))


@pytest.mark.parametrize("case", [long_case(key) if key == "ripples" else key for key in CASES])
def test_fits_scatter_as_planned(case):
    study, count = CASES[case](), 40 if case in ("lines", "departures") else 200
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("pcygflow.compute.execute.IN_PROCESS_MODELS", 10**6)
        trials = pf.monte_carlo(study, SITE, trials=count, progress=False)
    both = trials.sel(technique="interferometry")
    assert_allclose(both["forecast"], planned(study)["sigma_median"], rtol=1e-4)
    assert both["holds"].all()


@pytest.mark.parametrize("geometry", ["spherical", "axisymmetric"])
def test_the_papers_kernel_is_the_likelihood_of_a_perfect_instrument(geometry):
    shape = {"v_rot": [50], "inclination": 60} if geometry == "axisymmetric" else {}
    study = wind(shape, model={"geometry": geometry}, baselines={"values": [30], "angles": [90]})
    ideal = solved(study).squeeze()
    perfect = study.replace(instrument={"resolving_power": 2e5, "photons": 1e6})
    observations = schedule_at_baselines(perfect).observations(
        perfect.solver(perfect.centre), perfect.centre, phase=True
    )
    observations = [replace(part, lost=0) for part in observations]  # the paper has no pistons
    terms, _ = likelihood_of(perfect, observations).fisher_terms()
    assert len(terms) == 2 + bool(shape)
    for name, fisher in terms.items():
        scale = np.sqrt(np.outer(np.diag(fisher), np.diag(fisher))) / 1e6
        assert_allclose(fisher / 1e6 / scale, ideal[name] / scale, atol=0.02, err_msg=name)


def test_an_atmospheres_forecast_is_its_likelihoods():
    star = pf.Study.load("p-cyg-atmosphere")
    study = pf.Study(
        star.centre | {"mdot": [2e-5], "beta": [2.5]},
        model={"kind": "atmosphere", "lines": ["H-alpha"], "departures": 0.3},
        instrument=KEYS | FLOORS,
    )
    fringes, spectrum = pf.simulate(study, SITE)
    found = pf.forecast(study, fringes, spectrum=spectrum, progress=False)
    both, alone = pf.likelihood(study, fringes, spectrum), pf.likelihood(study, spectrum=spectrum)
    assert_allclose(found["sigma_median"][0], errors(both), rtol=1e-4)
    assert_allclose(found["sigma_spectroscopy_median"], errors(alone), rtol=1e-4)
