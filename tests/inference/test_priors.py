"""A prior has one form, and one meaning wherever it is given."""

import json

import pytest
from numpy.testing import assert_allclose

import pcygflow as pf
from tests.user_models import Line

STUDY = """
parameters = { alpha = 4, mdot = [1.5e-5], vinf = 200, vc = [35], t1 = 13000 }
baselines.values = [34]
instrument = { resolving_power = 2000, photons = 1e3 }
star.dec = 38.03
[priors]
"""
NIGHT = "--array", "chara", "--stations", "S1,S2", "--hours", "1"


def rows(cli, *command):
    shown = json.loads(cli(*command, "--format", "json").stdout)["rows"]
    return [row.get("sigma_interferometry", row.get("error")) for row in shown]


@pytest.mark.parametrize(("flag", "table"), [("6", "6"), ("78,6", '[78, "6 Rsun"]')])
def test_the_flag_replaces_the_studys_prior_in_every_command(cli, here, flag, table):
    (here / "old.toml").write_text(f"{STUDY}radius = 1")
    (here / "new.toml").write_text(f"{STUDY}radius = {table}")
    cli("simulate", "old.toml", *NIGHT)
    data = "old.fits", "--spectrum", "old.csv"
    for verb, *rest in (("plan", *NIGHT), ("forecast", *data), ("fit", *data)):
        flagged = rows(cli, verb, "old.toml", *rest, "--prior", f"radius={flag}")
        assert_allclose(flagged, rows(cli, verb, "new.toml", *rest), rtol=1e-9, err_msg=verb)
        assert flagged[0] > 1.005 * rows(cli, verb, "old.toml", *rest)[0]

    (here / "new.toml").write_text(f"{STUDY}radius = 6")
    for name in ("old", "new"):
        pf.sweep(f"{name}.toml", f"{name}.nc", progress=False).close()
    flagged = rows(cli, "errors", "old.nc", "--prior", f"radius={flag}")
    assert_allclose(flagged, rows(cli, "errors", "new.nc"), rtol=1e-9)


def test_a_mean_moves_a_plain_value_and_leaves_an_axis(here):
    (here / "a.toml").write_text(f"{STUDY}radius = [70, 5]\nvc = [30, 4]\nhelium = [-0.1, 0.2]")
    study = pf.Study.load("a.toml")
    assert [study.centre[name] for name in ("radius", "vc", "helium")] == [70, 35, 0]
    like = pf.likelihood(study, night=pf.Night("chara", hours=1))
    assert like.log_prior() == pytest.approx(-0.5 * ((5 / 4) ** 2 + 0.5**2))


def test_a_decimal_comma_is_not_taken_for_a_mean_in_silence(cli, here):
    (here / "a.toml").write_text(STUDY)
    assert "no decimal point" in cli("plan", "a.toml", *NIGHT, "--prior", "t1=9000,5").stderr
    (here / "a.toml").write_text(f'{STUDY}radius = "8,5"')
    with pytest.raises(pf.InputError, match="'8,5' is not a number"):
        pf.Study.load("a.toml")


def test_a_models_own_angular_diameter_keeps_its_prior():
    class Renamed(Line):
        parameters = {
            "height": Line.parameters["height"],
            "angular_diameter": Line.parameters["size"],
        }

        def observe(self, values, wavelength, baseline):
            own = {"height": values["height"], "size": values["angular_diameter"]}
            return super().observe(own, wavelength, baseline)

    def likelihood(model, name):
        keys = {"resolving_power": 3000, "photons": 10}
        study = pf.Study(
            {"height": [1, 2], name: 1}, model=model, instrument=keys, priors={name: 0.1}
        )
        return pf.likelihood(study, night=pf.Night("chara", 38.03, 1, stations="S1,S2"))

    like = likelihood(Renamed(), "angular_diameter")
    assert like.log_prior({"angular_diameter": 1.2}) == pytest.approx(-2)
    assert_allclose(like.fisher(), likelihood(Line(), "size").fisher())
    assert_allclose(like.prior_transform([0.5, 0.5]), [1.5, 1])
