"""Data that are given twice count once."""

import shutil

import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pcygflow as pf
from tests.support import inverse, wind

KEYS = {"resolving_power": 3000, "photons": 1e5}
NIGHT = pf.Night("chara", 38.03, 1, stations="S1,S2")


@pytest.fixture(scope="module")
def study():
    return wind({"alpha": 4, "vc": 35, "t1": 13000}, instrument=KEYS)


@pytest.fixture
def files(study, here):
    pf.simulate(study, NIGHT, output="a.fits", spectrum="a.csv")
    shutil.copy("a.fits", "copy.fits")
    shutil.copy("a.csv", "copy.csv")


def information(study, *fringes, **data):
    return pf.likelihood(study, list(fringes), **data).fisher()


@pytest.mark.usefixtures("files")
def test_by_any_path_as_a_copy_or_as_a_dataset(study, here):
    once = information(study, "a.fits", spectrum="a.csv")
    unnamed = pf.read_oifits("a.fits").drop_attrs(), pf.read_spectrum("a.csv")
    for fringes, line in [(here / "a.fits", "./a.csv"), ("copy.fits", "copy.csv"), unnamed]:
        with pytest.warns(pf.PcygflowWarning, match="given twice, and count once") as caught:
            twice = information(study, "a.fits", fringes, spectrum=["a.csv", line])
        assert len(caught) == 2
        assert_allclose(twice, once)


@pytest.mark.usefixtures("files")
def test_parts_of_one_file_count_unless_they_overlap(study):
    whole = pf.read_oifits("a.fits")
    first, second = (whole.isel(point=half) for half in (slice(20), slice(20, None)))
    halves = information(study, first, second)
    assert_allclose(halves, information(study, whole), rtol=1e-3)  # their OI_FLUX counts once
    with pytest.warns(pf.PcygflowWarning, match="repeats some of the data"):
        assert_allclose(information(study, first, whole), halves)
    other_noise = pf.simulate(study, NIGHT, seed=1)[0]
    assert information(study, whole, other_noise) > 1.5 * halves


@pytest.mark.usefixtures("files")
@pytest.mark.parametrize("verb", ["forecast", "fit", "plan"])
def test_every_verb(study, verb):
    def run(oifits):
        night = [NIGHT] * (verb == "plan")
        result = getattr(pf, verb)(study, *night, oifits=oifits, progress=False)
        return result.drop_attrs()

    with pytest.warns(pf.PcygflowWarning, match="copy.fits repeats the data of a.fits"):
        twice = run(["a.fits", "copy.fits"])
    xr.testing.assert_allclose(twice, run("a.fits"))


@pytest.mark.usefixtures("files")
def test_a_known_spectrum_counts_once(study):
    knowing = study.replace(known={"spectra": ["a.csv"]})
    given = information(study, spectrum="copy.csv")
    assert_allclose(information(knowing, spectrum="copy.csv"), given)
    with pytest.warns(pf.PcygflowWarning, match="copy.csv repeats"):
        twice = information(study.replace(known={"spectra": ["a.csv", "copy.csv"]}))
    assert_allclose(twice, information(knowing))


@pytest.mark.usefixtures("files")
def test_the_command_line_has_the_same_check(cli, here):
    parameters = "{ alpha = 4, mdot = [1.5e-5], vinf = 200, vc = 35, t1 = 13000 }"
    (here / "one.toml").write_text(f"parameters = {parameters}")
    command = "forecast", "one.toml", "--format", "csv", "--target", "mdot", "a.fits"
    twice = cli(*command, "copy.fits", "./a.fits")
    assert "copy.fits repeats the data of a.fits" in twice.stderr
    assert "a.fits repeats the data of a.fits" in twice.stderr
    assert twice.stdout == cli(*command).stdout


@pytest.mark.usefixtures("files")
def test_a_sum_of_likelihoods_counts_a_file_once_and_a_planned_night_twice(study):
    first, second = (pf.likelihood(study, file) for file in ("a.fits", "copy.fits"))
    with pytest.warns(pf.PcygflowWarning, match="copy.fits repeats"):
        assert_allclose((first + second).fisher(), first.fisher())
    planned = pf.likelihood(study, night=NIGHT)
    assert_allclose((planned + planned).fisher(), 2 * planned.fisher())


@pytest.mark.usefixtures("files")
@pytest.mark.filterwarnings("ignore:.*the spectrum's ends are near")  # a mask cuts the line in two
def test_a_sum_refuses_one_spectrum_under_masks_that_leave_it_shared_pixels(study):
    def masked(*ranges, **options):
        return pf.likelihood(study, spectrum="a.csv", mask=list(ranges), **options)

    whole, blue, red = masked(), masked((6563, 7000)), masked((6000, 6563))
    assert_allclose((blue + red).fisher(), whole.fisher(), rtol=1e-3)
    for other in (whole, masked((6000, 6558)), masked((6000, 6558), continuum=0)):
        with pytest.raises(pf.InputError, match=r"a\.csv share \d+ points, which would count"):
            blue + other
    another_night = pf.likelihood(study, spectrum=pf.simulate(study, NIGHT, seed=1)[1])
    assert (blue + another_night).data.size == blue.data.size + whole.data.size


@pytest.mark.usefixtures("files")
def test_a_sum_refuses_fringes_that_overlap_in_part(study):
    fringes = pf.read_oifits("a.fits").drop_dims("flux_wavelength")
    first, second, whole = (
        pf.likelihood(study, fringes.isel(point=part))
        for part in (slice(20), slice(20, None), slice(None))
    )
    assert_allclose((first + second).fisher(), whole.fisher(), rtol=1e-3)
    with pytest.raises(pf.InputError, match="share 20 points"):
        first + whole


def test_a_sum_of_planned_nights_counts_the_spectrum_in_hand_once_as_a_plan_does(study):
    knowing = study.replace(known={"spectrum": {"resolving_power": 20_000, "snr": 1000}})
    one_night = pf.likelihood(knowing, night=NIGHT)
    covariance = inverse((one_night + one_night).fisher().values)
    planned = pf.plan(knowing, NIGHT, nights=2, progress=False)
    assert_allclose(covariance.diagonal() ** 0.5, planned["sigma_median"][0], rtol=1e-4)
