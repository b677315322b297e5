"""Commands that plan a night, forecast its errors, and simulate it."""

import contextlib
import shlex
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import pcygflow as pf
from pcygflow.cli import data_files, options, setups
from pcygflow.cli.clashes import refuse_shared_paths
from pcygflow.cli.data_files import Files
from pcygflow.cli.flags import PATH, option
from pcygflow.cli.help import Command, command
from pcygflow.cli.options import Where
from pcygflow.cli.output import Output, holding_warnings, panel, say_saved, tell
from pcygflow.cli.setups import Setup, Site
from pcygflow.diagnostic import collected, with_diagnostics
from pcygflow.errors import printable

if TYPE_CHECKING:
    import xarray as xr

MOST_DIAGNOSTICS = 3
LEADING = "no_line_seen", "throughput_in_doubt", "saturated", "below_tracker_limit"

_target = options.target("every adjustable one that has no prior")


@command
@click.argument("study", required=False)
@setups.place
@option("--year", "YYYY", "Also show the season: the hours on each night of this year.", type=int)
@options.output
def observable(study: str | None, site: Site, year: int | None, output: Output) -> None:
    """Find the hours when an array can observe a star.

    Example::

        pcygflow observable p-cyg --array chara --stations W2,W1,S2

    The limits are elevation, the horizon, darkness and the reach of the delay lines. STUDY is a
    study's file, or a star that ``pcygflow init`` knows. It gives the position, if ``--dec`` does
    not.
    """
    from pcygflow.report.sky_tables import observable_table

    found = pf.observable(site.night(), study, year=year)
    output.show(observable_table(found))
    names = ["observable", *["season"] * ("season" in found)]
    output.draw(*(panel(name, found) for name in names))


@command
@option("--instrument", "PRESET", setups.INSTRUMENT, required=True)
@setups.magnitude(required=True)
@option("--visibility", "V", "The star's visibility on the baseline, not squared.", default=1.0)
@setups.telescopes
@option("--seconds exposure", "SECONDS", "Time spent on the star. Default: 1800.", type=float)
@option(
    "--strehl", "RATIO", "Strehl ratio. Default: the instrument's, in average seeing.", type=float
)
@option(
    "--tracking/--no-tracking",
    "",
    "Whether a tracker holds the fringes still. Default: yes, if the instrument has one.",
    default=None,
)
@options.table_output
def exposure(
    instrument: str, mag: tuple[str, ...], visibility: float, output: Output, **keys: Any
) -> None:
    """Work out the noise of one exposure, factor by factor.

    Example::

        pcygflow exposure --instrument spica-hr --mag 4.8 --visibility 0.7

    It gives the errors of V² and of the phase, in one channel of the continuum on one baseline. The
    instruments have planning values, not their performance on the sky.
    """
    from pcygflow.report.exposure_table import exposure_table

    given = {key: value for key, value in keys.items() if value is not None}
    given["magnitude"] = setups.magnitude_for(instrument, mag)
    output.show(exposure_table(pf.exposure(instrument, visibility, **given)))


class _Remembered(Command):
    """Keeps the command as it was typed."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        ctx.meta["typed"] = shlex.join(["pcygflow", str(self.name), *args])
        return super().parse_args(ctx, args)


def _show(ranked: "xr.Dataset", output: Output) -> None:
    """Print the star and all the tables."""
    from pcygflow.report.plan_tables import plan_tables

    output.say(printable(ranked.attrs["assumed"]) + "\n")
    output.show(*plan_tables(ranked))


def _show_briefly(planned: "xr.Dataset") -> None:
    """Print one screen. What decides whether the plan is of any use comes before its answer."""
    from pcygflow.report.plan_tables import short_plan

    every = pf.diagnostics(planned)
    leading = [found for found in every if found.code in LEADING][:MOST_DIAGNOSTICS]
    others = [found for found in every if found not in leading]
    following = others[: MOST_DIAGNOSTICS - len(leading)]
    tell(*leading)
    click.echo(printable(planned.attrs["assumed"]))
    click.echo(short_plan(planned))
    tell(*following)
    if len(following) < len(others):
        click.echo(f"--verbose has {len(others) - len(following)} more.", err=True)


def _draw(ranked: "xr.Dataset", output: Output, *plots: str) -> None:
    """Draw the `plots`, and each target's budget."""
    targets = ranked["param"].to_numpy().tolist()
    output.draw(
        *(panel(plot, ranked) for plot in plots),
        *(panel(plot, ranked, name) for name in targets for plot in ("budget", "time")),
    )


@click.command(cls=_Remembered)
@setups.several_setups
@setups.site
@setups.telescopes
@option("--nights", "N", "How many nights.", default=1)
@option("--any-set", "", "Also rank sets that the observatory does not offer.")
@_target
@options.nuisance
@options.prior
@options.no_phase
@data_files.in_hand
@option("--report", "PATH", "Save the plan and its figures as one HTML page.", type=PATH)
@option("-v --verbose", "", "Print everything, not only one screen.")
@options.output
@options.where
def plan(
    setup: Setup,
    site: Site,
    files: Files,
    report: Path | None,
    verbose: bool,
    no_phase: bool,
    output: Output,
    where: Where,
    **question: Any,
) -> None:
    r"""Choose telescopes for a night, and predict the error bars.

    Example::

        pcygflow plan p-cyg-atmosphere --array chara --instrument spica-hr \
            --target mdot

    STUDY is a study's file, or a name that ``pcygflow init`` knows. Give any data that you have
    already with ``--spectrum`` and ``--oifits``.
    """
    from pcygflow.workflows.planning.first_run import compiling_alongside
    from pcygflow.writing import check_new_file

    if report:
        if report.suffix.lower() not in (".html", ".htm"):
            raise pf.InputError(f"--report {report} must end in .html.")
        check_new_file(report, overwrite=True)
    first, *others = [name.strip() for name in (setup.instrument or "").split(",")]
    alongside, question["phase"] = list(filter(None, others)), not no_phase
    brief = output.form == "table" and not verbose
    with holding_warnings() if brief else contextlib.nullcontext():
        study = replace(setup, instrument=first).load(alongside)
        setups.warn_of_decimal_commas(study, question["prior"])
        question |= (replace(files, phases={"*": "none"}) if no_phase else files).read(study)
        night = site.night()
        with compiling_alongside(study.model):
            planned = pf.plan(study, night, alongside=alongside, **question, **where.arguments)
    planned = with_diagnostics(planned, collected())
    if brief:
        _show_briefly(planned)
    else:
        _show(planned, output)
    _draw(planned, output, "tracks", "plan")
    if report:
        pf.write_report(planned, report, command=click.get_current_context().meta["typed"])
        say_saved(report)


@command
@setups.setup
@data_files.flags
@_target
@options.nuisance
@options.prior
@options.no_phase
@options.output
@options.where
def forecast(
    setup: Setup, files: Files, no_phase: bool, output: Output, where: Where, **question: Any
) -> None:
    r"""Predict the error bars that a set of data files allows.

    Example::

        pcygflow simulate grid1 --instrument spica-hr --mag 4.8 \
            --array chara --stations S1,S2 --dec 38 --overwrite
        pcygflow forecast grid1 grid1.fits --spectrum grid1.csv \
            --instrument spica-hr --target mdot

    STUDY is a study's file, or a name that ``pcygflow init`` knows. Nothing is fitted: the files
    give the baselines, wavelengths and errors.
    """
    study, files = setup.load(), replace(files, phases={"*": "none"}) if no_phase else files
    setups.warn_of_decimal_commas(study, question["prior"])
    question |= files.read(study) | {"phase": not no_phase}
    found = pf.forecast(study, **question, **where.arguments)
    _show(found, output)
    _draw(found, output)


@command
@setups.lit_setup
@setups.site
@options.path("It is an OIFITS file. Default: the study's name, with .fits.", formerly="--oifits")
@option(
    "--spectrum",
    "PATH",
    f"{data_files.SPECTRUM} It is written as CSV. Default: the OIFITS file's name, with .csv.",
    type=PATH,
)
@option("--object", "NAME", data_files.OBJECT, default="simulated")
@options.at
@options.no_phase
@options.seed
@options.overwrite()
def simulate(
    setup: Setup, site: Site, path: Path | None, spectrum: Path | None, no_phase: bool, **rest: Any
) -> None:
    r"""Write noisy data for one model, as OIFITS and a spectrum.

    Example::

        pcygflow simulate grid1 --instrument spica-hr --mag 4.8 \
            --array chara --stations S1,S2 --dec 38 --overwrite

    STUDY is a study's file, or a name that ``pcygflow init`` knows. The model is the one at the
    middle of each parameter's range, and all the stations observe at once.
    """
    oifits = path or Path(f"{Path(setup.study).stem}.fits")
    study = setup.load()
    # The default names are the study's own, which its stations or its real spectrum may share.
    unnamed = [("[known]", Path(data.attrs["file"]), False) for _, data in study.known.files]
    unnamed += [("--output", oifits, True)] * (path is None)
    unnamed += [("--spectrum", oifits.with_suffix(".csv"), True)] * (spectrum is None)
    refuse_shared_paths(click.get_current_context(), unnamed)
    spectrum = spectrum or oifits.with_suffix(".csv")
    rest |= {"output": oifits, "spectrum": spectrum, "phase": not no_phase}
    data, line = pf.simulate(study, site.night(), **rest)
    phases = f" and {data['phase'].size:,} phases" if "phase" in data else ""
    click.echo(f"The truth: {data.attrs['truth']}")
    click.echo(
        f"Wrote {data.sizes['point']:,} V²{phases} to {oifits}, and {line['flux'].size:,} "
        f"channels to {spectrum}."
    )
