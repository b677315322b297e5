"""Rays through other codes' structures."""

import re

import numpy as np
import pytest
from scipy.special import gamma

import pcygflow as pf
from pcygflow.models.radial.stark import stark_profile, stark_shape
from tests.fastwind import FOLDER, STARS, cmfgen_continuum, errors, grid, table
from tests.support import DATA, SHAPE, long_case, needs_data


@pytest.mark.parametrize("line", ["H-alpha", "Br-gamma"])
@pytest.mark.parametrize("name", STARS)
def test_fastwinds_structures_give_its_lines(name, line):
    found = errors(table(name), name, line)
    assert found.flux < 0.08
    assert found.visibility < 0.02
    assert abs(found.continuum) < 0.03


def test_a_grid_predicts_the_model_between_its_own():
    found = errors(grid(), "grid_between", "H-alpha")
    assert found.flux < 0.08
    assert found.visibility < 0.02
    assert abs(found.continuum) < 0.03


@needs_data
def test_cmfgens_structure_gives_its_continuum():
    study = pf.Study({"distance": [1000]}, model={"kind": "tables", "file": DATA / "cmfgen/RVTJ"})
    for at in (2000, 2400, 3000, 3500, 3900, 5500, 8000, 9000, 12500, 16500, 22000):
        ours = pf.profile(study, line=at)["continuum_jy"]
        assert ours == pytest.approx(cmfgen_continuum(at), rel=0.01)
    radius = study.model.angular_radius(study.centre) * 1000 / 4.65047
    assert radius == pytest.approx(42.047, rel=0.005)


@pytest.mark.parametrize("ratio", [0.003, 0.05, 0.3, 1, 3, 30])
def test_the_stark_profile_is_the_convolution(ratio):
    # (1 + t^2)^(-5/4) is a sum of Gaussians, so its convolution with one is too.
    s = np.exp(np.linspace(-45, 4.5, 2500))
    shares, widths = s**0.75 * np.exp(-s) * np.log(s[1] / s[0]) / gamma(0.75), 1 + ratio**2 / s
    v = np.hypot(1, ratio) * np.r_[np.linspace(0, 8, 400), np.geomspace(8.1, 3000, 600)]
    wanted = (np.exp(-(v[:, None] ** 2) / widths) / np.sqrt(np.pi * widths)) @ shares

    width, share, area = stark_shape(np.array(1.0), np.array(ratio))
    ours = stark_profile(v / width, np.exp(-((v / width) ** 2)), share)[0] / (width * area)
    assert ours == pytest.approx(wanted, rel=0.11)
    assert ours[-1] == pytest.approx(wanted[-1], rel=1e-3)
    assert 2 * np.trapezoid(ours, v) == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(
    "study",
    [
        lambda: grid({"distance": [1150], "v_turb": [15]}, {"departures": 0.3}),
        lambda: table("rigel", {"lines": ["Br-gamma"]}),
        long_case(
            lambda: grid(
                SHAPE, {"geometry": "axisymmetric", "lines": ["Br-gamma"]}, baselines=[150]
            )
        ),
    ],
    ids=["grid", "absorption", "axisymmetric"],
)
def test_the_one_pass_gives_the_derivatives_of_whole_solutions(study):
    study = study()
    free = [name for name in study.free if not re.search(r":[1-6]$", name)]
    stencil = study.model.stencil(study.centre, tuple(free), {})
    wavelength = study.model.line * (1 + np.array([-1400, -600, -150, -30, 20, 90, 900]) / 3e5)
    one_pass, whole = (
        study.model.solver(study.centre, "default", way).signal(
            stencil, wavelength, study.vectors.ravel()
        )
        for way in ("linearized", "full")
    )
    size = np.abs(whole).max(axis=(0, 2), keepdims=True)
    assert (np.abs(one_pass - whole) <= 0.01 * size).all()


def test_the_limb_darkens_and_has_no_edge():
    seen = pf.profile(table("rigel"), line=5000)
    p, intensity = seen["p"].to_numpy(), seen["intensity"][:, 0].to_numpy()
    centre, limb, beyond = np.interp([0, 0.95, 1.1], p, intensity)
    assert 0.6 < limb / centre < 0.85
    assert 0 < beyond / centre < 0.01
    assert 2 * np.trapezoid(intensity * p, p) == pytest.approx(
        seen["continuum_flux"].item(), rel=0.02
    )


def test_a_contrast_leaves_the_photosphere_round():
    flat = table("rigel", {"geometry": "axisymmetric"}).replace(parameters={"contrast": 3})
    seen, sphere = (pf.profile(study, line=5000) for study in (flat, table("rigel")))
    assert seen["continuum_jy"].item() == pytest.approx(sphere["continuum_jy"].item(), rel=0.01)
    assert np.ptp(seen["continuum_visibility"].to_numpy(), axis=1).max() < 0.005


def test_a_table_of_the_wind_alone_is_warned_of(tmp_path):
    lines = (FOLDER / "rigel.csv").read_text().splitlines()
    (tmp_path / "wind.csv").write_text("\n".join(lines[:35]))
    study = table("rigel").replace(model={"file": tmp_path / "wind.csv"})
    assert [found.code for found in study.diagnostics] == ["grid_out_of_range"]
    assert table("rigel").diagnostics == []
