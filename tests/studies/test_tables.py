"""Reading a grid of other codes' models, and using it with every verb."""

import itertools
import pickle
import re
import shutil
import struct
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from threadpoolctl import threadpool_limits

import pcygflow as pf
from pcygflow.formats.model_tables import read_model_table
from pcygflow.studies import library
from tests.fastwind import FOLDER, grid, spectrum_file, table
from tests.support import DATA, needs_data, solved

pytestmark = pytest.mark.filterwarnings("ignore::pcygflow.PcygflowWarning")
NIGHT = {"array": "vlti", "dec": -62.8, "hours": 2, "stations": "A0,G1,J2,K0"}
GRAVITY = {"preset": "gravity-hr", "magnitude": 5.7}


@pytest.fixture
def folder(tmp_path):
    return Path(shutil.copytree(FOLDER / "grid", tmp_path / "grid"))


def grid_in(folder, parameters=()):
    return grid(parameters, {"index": folder / "index.csv"})


def edit(path, change):
    path.write_text(change(path.read_text()))


def assert_same_gas(ours, theirs, rel=1e-6):
    for own, other in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(own, other, rtol=rel)


@needs_data
@pytest.mark.parametrize("marker", ["<i", "<q"])
def test_a_fastwind_folder_is_its_csv(marker, tmp_path):
    own = Path(shutil.copytree(DATA / "fastwind", tmp_path / "m", copy_function=shutil.copyfile))
    record = (own / "MODEL").read_bytes()[4:-4]
    ends = struct.pack(marker, len(record))
    (own / "MODEL").write_bytes(ends + record + ends)
    assert_same_gas(read_model_table(own), read_model_table(FOLDER / "wray_977.csv"), 2e-4)


@needs_data
def test_an_older_cmfgen_run_keeps_hydrogen_in_pophyd(tmp_path):
    text = (DATA / "cmfgen" / "RVTJ").read_text()
    start, stop = text.index("HI populations"), text.index("HeI populations")
    (tmp_path / "RVTJ").write_text(text[:start])
    with pytest.raises(pf.InputError, match=r"RVTJ.*POPHYD"):
        read_model_table(tmp_path / "RVTJ")
    (tmp_path / "POPHYD").write_text(text[start:stop])
    assert_same_gas(read_model_table(tmp_path), read_model_table(DATA / "cmfgen" / "RVTJ"))


@needs_data
@pytest.mark.parametrize(
    "name", ["cmfgen/RVTJ", "fastwind/OUT_TOT", "fastwind/NLTE_POP", "fastwind/MODEL"]
)
def test_a_truncated_file_is_named(name, tmp_path):
    own = shutil.copytree((DATA / name).parent, tmp_path / "m", copy_function=shutil.copyfile)
    content = (DATA / name).read_bytes()
    (own / Path(name).name).write_bytes(content[: min(len(content) // 3, 10_000)])
    with pytest.raises(pf.InputError, match="cut short") as error:
        read_model_table(own)
    assert str(own) in str(error.value)


@pytest.mark.parametrize(
    "saved",
    [
        lambda frame, path: frame[::-1].to_csv(path, index=False, sep=";", decimal=","),
        lambda frame, path: frame.rename(columns=str.upper).to_csv(path, encoding="utf-16"),
        lambda frame, path: (
            frame.assign(r=frame["r"] * 6.957e10).rename(columns={"r": "r (cm)"}).to_csv(path)
        ),
    ],
)
def test_a_structure_reads_the_same_however_it_was_saved(saved, tmp_path):
    saved(pd.read_csv(FOLDER / "rigel.csv"), tmp_path / "a.csv")
    assert_same_gas(read_model_table(tmp_path / "a.csv"), read_model_table(FOLDER / "rigel.csv"))


def without_last_level(text):
    return "\n".join(line.rpartition(",")[0] for line in text.splitlines())


@pytest.mark.parametrize(
    ("name", "change", "words"),
    [
        ("g22.csv", lambda text: text[:9000], "g22.csv, line .* cut short"),
        ("g22.csv", lambda text: "\n".join(text.splitlines()[:45]), "g22.csv stops far short"),
        ("g22.csv", without_last_level, "g22.csv is a structure of 19 levels"),
        ("g22.csv", lambda text: text.replace("n_p", "protons"), "g22.csv.*'n_p'"),
        ("g22.csv", lambda text: text.replace("n2,", "n2 (m-3),"), "g22.csv.*LTE"),
        ("g22.csv", lambda text: re.sub(r"\n[^,]+", "\n#DIV/0!", text, count=1), "g22.csv.*#DIV"),
        ("index.csv", lambda text: re.sub(r"\n[^,]+", "\n#REF!", text, count=1), "index.csv.*#REF"),
        ("index.csv", lambda text: text.replace("g22", "gone"), "gone.csv: No such file"),
        ("index.csv", lambda text: text.replace("g22.csv", ""), "hole: .*index.csv has no model"),
        ("index.csv", lambda text: text + text.splitlines()[1], "index.csv: lines 2 and 11"),
        ("index.csv", lambda text: text.replace("2.1,", "2.l,", 1), "index.csv.*'2.l'"),
        ("index.csv", lambda text: text.replace("file", "path"), "index.csv needs a line of names"),
    ],
)
def test_a_fault_in_a_grid_names_its_file(name, change, words, folder):
    edit(folder / name, change)
    with pytest.raises(pf.InputError, match=words):
        grid_in(folder)


def test_a_point_outside_the_grid_is_refused():
    with pytest.raises(pf.InputError, match=r"mdot = 2e-05 is outside the grid of .*index\.csv"):
        grid({"mdot": [1e-5, 2e-5]})
    with pytest.raises(pf.InputError, match="outside the grid"):
        pf.profile(grid(), at={"beta": 1})


def test_a_grids_own_model_is_that_table():
    own = pf.profile(grid({"mdot": [1e-5], "beta": [1.75]}), velocity=[-200, 0, 300])
    one = table("wray_977", {"file": FOLDER / "grid" / "g22.csv"})
    assert own["flux"].values == pytest.approx(pf.profile(one, velocity=[-200, 0, 300])["flux"])


def test_a_sweep_is_current_while_the_tables_are_the_same_wherever_they_lie(folder, tmp_path):
    axes = {"mdot": [7e-6, 1.4e-5]}
    with pf.sweep(grid(axes), tmp_path / "a.nc", progress=False) as swept:
        assert (swept["status"] == 0).all()
        assert (pf.merit(swept, "mdot") < 1).all()
    written = (tmp_path / "a.nc").stat().st_mtime_ns
    pf.sweep(grid_in(folder, axes), tmp_path / "a.nc", progress=False).close()
    assert (tmp_path / "a.nc").stat().st_mtime_ns == written

    shutil.copyfile(folder / "g11.csv", folder / "g12.csv")
    with pytest.raises(pf.InputError, match="the tables' content"):
        pf.sweep(grid_in(folder, axes), tmp_path / "a.nc", progress=False)


def test_a_small_grid_travels_with_its_study(folder):
    study = grid_in(folder)
    packed, wanted = pickle.dumps(study.model), study.model.angular_radius(study.centre)
    shutil.rmtree(folder)
    assert pickle.loads(packed).angular_radius(study.centre) == wanted


def test_a_large_grid_is_read_once_and_then_only_where_it_is_needed(folder, monkeypatch, capsys):
    rows = ["mdot,beta,extra,file"]
    for row, extra in itertools.product((folder / "index.csv").read_text().split()[1:], range(8)):
        mdot, beta, name = row.split(",")
        shutil.copyfile(folder / name, folder / f"{extra}{name}")
        rows.append(f"{mdot},{beta},{extra},{extra}{name}")
    (folder / "index.csv").write_text("\n".join(rows))
    monkeypatch.setattr(library, "SENT_BYTES", 100_000)
    monkeypatch.setattr(library, "HELD_BYTES", 400_000)
    monkeypatch.setattr(library, "WORTH_A_WORD", 50)
    grid_in(folder, {"extra": 0})
    assert "Checking 72 tables" in capsys.readouterr().err

    read = []
    monkeypatch.setattr(
        library, "read_model_table", lambda p: read.append(p) or read_model_table(p)
    )
    study = grid_in(folder, {"extra": 0})
    assert 0 < len(set(read)) <= 9
    for extra in range(8):
        study.model.angular_radius(study.centre | {"extra": extra})
    assert len(study.model._library._held) < 15
    assert len(pickle.dumps(study.model._library)) < 50_000

    edit(folder / "0g22.csv", lambda text: text + "\n")
    with pytest.raises(pf.InputError, match=r"0g22\.csv has changed"):
        study.model._library[32]


def test_a_fit_to_fastwinds_profile_finds_its_parameters(tmp_path):
    study = grid({"mdot": [7e-6, 1e-5, 1.4e-5], "beta": [1.4, 1.75, 2.1]})
    spectrum = spectrum_file("grid_between", tmp_path / "h.txt")
    fitted = pf.fit(study, spectrum=spectrum, resolving_power=10_000, starts=1, progress=False)
    assert fitted["value"].sel(param="mdot") == pytest.approx(8.3e-6, rel=0.1)
    assert fitted["value"].sel(param="beta") == pytest.approx(1.93, abs=0.2)
    assert "grid_error" in [found.code for found in pf.diagnostics(fitted)]


def test_the_line_changes_smoothly_where_the_grids_error_would_make_two_rows_meet(tmp_path):
    study = grid({"mdot": [8.44e-6], "beta": [1.774]})
    spectrum = spectrum_file("grid_between", tmp_path / "h.txt")
    like = pf.likelihood(study, spectrum=spectrum, resolving_power=10_000)
    amounts = np.linspace(-1.8, -2.4, 13)  # unchecked, two rows would cross at -2.1
    lines = np.array([like.predict({"grid:mdot": amount, "grid:beta": -4}) for amount in amounts])
    assert np.abs(np.diff(lines, 2, axis=0)).max() < 1e-3 * lines.max()


def test_a_plan_and_the_forecast_of_its_night_agree_and_count_the_grids_error(tmp_path):
    study, night = grid(model={"lines": ["Br-gamma"]}, instrument=GRAVITY), pf.Night(**NIGHT)
    planned = pf.plan(study, night, "mdot", progress=False)
    pf.simulate(study, night, output=tmp_path / "night.fits")
    forecast = pf.forecast(study, tmp_path / "night.fits", "mdot", continuum=0, progress=False)
    assert forecast["sigma_median"].item() == pytest.approx(planned["sigma_median"].item(), rel=0.1)
    budget = planned["budget"][0, 0]
    assert budget.sel(stage="departures") > 1.01 * budget.sel(stage="priors")

    like = pickle.loads(pickle.dumps(pf.likelihood(study, night=night)))
    assert like.names == ("mdot", "beta", "grid:mdot", "grid:beta")
    sigma = np.linalg.inv(like.fisher())[0, 0] ** 0.5
    assert sigma == pytest.approx(planned["sigma_median"].item(), rel=0.02)


def test_check_leaves_models_out():
    checked = pf.check(grid(), "mdot", sample=1, progress=False)
    assert checked.attrs["converged"]
    shift = checked["shift_median_spectroscopy"].sel(alternative="every second mdot left out")
    assert 0.002 < abs(shift.item()) / 8.3e-6 < 0.1


def test_a_sweep_has_the_same_bits_with_any_number_of_threads():
    study = grid({"mdot": [8e-6, 1e-5], "beta": [1.5]})
    with threadpool_limits(1):
        alone = solved(study)
    with threadpool_limits(2):
        assert solved(study).equals(alone)
