"""A study: a model, a grid of its parameters, baselines, and how they are observed."""

import copy
import functools
from collections.abc import Iterable, Mapping
from typing import Any, Self

import numpy as np

from pcygflow.constants import Array
from pcygflow.data.observation import Observation
from pcygflow.data.planned import Setups
from pcygflow.diagnostic import Diagnostic, diagnostic, keep, warn
from pcygflow.errors import InputError, unknown
from pcygflow.inference.in_hand import InHand
from pcygflow.inference.observer import Observer
from pcygflow.inference.parameters import ANGULAR_DIAMETER, diameter_with_slopes
from pcygflow.instruments.instrument import Instrument
from pcygflow.instruments.smearing import Pixels
from pcygflow.models.base import Model, Solver, Values, baseline_vectors
from pcygflow.models.departures import of_the_flow
from pcygflow.models.parameter import DEPARTURE, Parameter
from pcygflow.models.stencil import Stencil
from pcygflow.schema import as_table, naming, quantity
from pcygflow.sky.star import Star
from pcygflow.studies.baselines import read_angles, read_baselines
from pcygflow.studies.coverage import Coverage, lit_by
from pcygflow.studies.data import Data, DataOptions, Sources, not_among, read_data
from pcygflow.studies.description import (
    as_html,
    as_text,
    describe_baselines,
    describe_model,
    describe_parameters,
)
from pcygflow.studies.grid import Sampling
from pcygflow.studies.known import Known
from pcygflow.studies.limits import check_fisher_size
from pcygflow.studies.numerics import read_numerics
from pcygflow.studies.out_of_range import better_study, out_of_range
from pcygflow.studies.parameters import prior_information, read_parameters, read_priors
from pcygflow.studies.study_file import TABLES, changed_model, read_model, read_study
from pcygflow.text import PathLike

DOUBTED_MODELS = 512  # a larger grid is judged by a seeded sample


class Study:
    """A grid of models to observe. Each argument is the table of that name in a study file.

    Parameters
    ----------
    parameters
        A plain number is fixed. A list, or a dict of start, stop and num, is adjustable.
    model
        The wind's settings, a ``kind`` with its settings, or a `Model`.
    baselines
        A dict with a ``unit`` and ``values`` or a range; or a list, in metres.
    sampling, numerics
        Dicts of their keys.
    instrument
        An `Instrument` or a dict of its keys. With none, the paper's perfect interferometer.
    priors
        For each parameter named, a standard deviation, or a mean and a standard deviation. A
        parameter that would be fixed becomes adjustable. One on ``angular_diameter``, in mas, ties
        the star's radius, which it frees, to its distance.
    star
        A dict with a ``name``, ``ra``, ``dec`` and ``magnitudes`` by band, for planning.
    known
        What is known without interferometry, and so counts on both sides of R: a list of files as
        ``spectra``, a dict that describes a ``spectrum``, and ``photometry``: a magnitude and its
        error for each band.

    Attributes
    ----------
    model, numerics, instrument, star, known
        As given, validated.
    adjustable, fixed
        The adjustable parameters' names, in order, and the other parameters' values.
    departures, free
        The names of the departures from the model; and the rows of the Fisher matrices, which are
        the adjustable parameters and then those.
    priors
        The standard deviation of each free parameter that has a prior, departures included.
    prior_means
        The mean of each prior that states one. The others are about the study's own values.
    diameter_prior
        That on the angular diameter, or None.
    size
        The number of models.
    baselines, b0
        In metres. `b0` is None unless every model of the grid has the same.
    angles
        The baselines' position angles in degrees; None if the model is round.

    Examples
    --------
    >>> study = Study({"alpha": 4, "mdot": [1e-5, 2e-5], "vinf": 200, "vc": [35], "t1": 13000})
    >>> study.adjustable, study.size
    (('mdot', 'vc'), 2)
    """

    def __init__(
        self,
        parameters: Mapping[str, Any],
        *,
        model: Model | Mapping[str, Any] | None = None,
        baselines: Mapping[str, Any] | Iterable[Any] | None = None,
        sampling: Mapping[str, Any] | None = None,
        numerics: Mapping[str, Any] | None = None,
        instrument: Instrument | Mapping[str, Any] | None = None,
        priors: Mapping[str, Any] | None = None,
        star: Mapping[str, Any] | None = None,
        known: Mapping[str, Any] | Known | None = None,
    ) -> None:
        self.model = read_model(model)
        with naming("[sampling]"):
            method = Sampling(**as_table(sampling or {}, "sampling"))
        with naming("[priors]"):
            stated = read_priors(self.model, priors or {})
            is_own = ANGULAR_DIAMETER in self.model.parameters
            self.diameter_prior = None if is_own else stated.pop(ANGULAR_DIAMETER, None)
            self._priors = {name: prior.sigma for name, prior in stated.items()}
            self.prior_means = {k: mean for k, (_, mean) in stated.items() if mean is not None}
        with naming("[parameters]"):
            freed = {name: prior.mean for name, prior in stated.items()}
            if self.diameter_prior:  # the radius then follows from it and from the distance
                freed.setdefault("radius", None)
            self.fixed, self.grid = read_parameters(self.model, parameters, method, freed)
            self.adjustable, self.size = tuple(self.grid.axes), self.grid.size
            self._base = dict.fromkeys(self.model.parameters, 0.0) | self.fixed
            self.centre = self.values(self.grid.centre.values())
            corners = [self.values(corner.values()) for corner in self.grid.corners()]
            for corner in corners:
                self.model.check(corner)
        with naming("[numerics]"):
            self.numerics = read_numerics(numerics or {}, self.model, self.adjustable, corners)
        with naming("[baselines]"):
            self.baselines, self.b0 = read_baselines(baselines, self.model, [self.centre, *corners])
            self.angles = read_angles(baselines, self.model, self.baselines.size)
        with naming("[instrument]"):
            if not isinstance(instrument, Instrument | None):
                instrument = Instrument(**as_table(instrument, "instrument"))
            self.instrument = instrument
        with naming("[star]"):
            self.star = Star(**as_table(star or {}, "star"))
        self.known = known if isinstance(known, Known) else Known.read(known)
        self.known.check(self.model)
        if self.diameter_prior and not self.tied:
            raise InputError(
                f"[priors]: {ANGULAR_DIAMETER} depends on no parameter that is fitted."
            )
        self._warned, self._covered = False, list[tuple[float, float]]()
        self._more_in_hand = list[Observation]()
        self._given: dict[str, Any] = {
            "parameters": dict(parameters),
            "model": self.model,
            "baselines": baselines,
            "sampling": sampling,
            "numerics": numerics,
            "instrument": instrument,
            "priors": priors,
            "star": star,
            "known": self.known,
        }

    @classmethod
    def load(cls, source: "PathLike | Study") -> "Study":
        """Read a study file, or take a preset: "grid1" to "grid9", or a star such as "p-cyg".

        Everything that uses a study starts here, so this is where its `doubts` are warned of, once.
        """
        study = source if isinstance(source, Study) else read_study(source, cls)
        tell = keep if study._warned else warn
        study._warned = True
        tell(*study.diagnostics)
        return study

    def replace(self, **tables: Any) -> Self:
        """Return a copy with some tables changed. A dict changes only the keys that it names.

        `baselines` and `sampling`, and a `model` of another kind, are replaced whole.

        >>> Study.load("grid5").replace(model={"doppler_width": "local"}).model.doppler_width
        'local'
        """
        changed = dict(self._given)
        for name, table in tables.items():
            if name not in TABLES:
                raise unknown("table", name, TABLES)
            current = changed[name]
            if (
                not isinstance(table, Mapping)
                or name in ("baselines", "sampling")
                or "kind" in table
            ):
                changed[name] = table
            elif isinstance(current, Model):
                changed[name] = changed_model(current, table)
            elif isinstance(current, Known):
                changed[name] = current.changed(table)
            elif name in ("parameters", "priors"):
                pairs = *(current or {}).items(), *table.items()
                changed[name] = {self.model.spelt(key): given for key, given in pairs}
            else:
                changed[name] = {**getattr(current, "given", current or {}), **table}
        study = type(self)(**changed)
        study._covered, study._more_in_hand = self._covered, self._more_in_hand
        study._warned = self._warned and not tables.keys() & {"model", "parameters", "sampling"}
        return study

    def values(self, point: Iterable[float]) -> dict[str, float]:
        """Return every parameter's value, given those of `adjustable` or of `free`, in order."""
        values, given = self._base.copy(), list(point)
        names = self.adjustable if len(given) == len(self.adjustable) else self.free
        values.update(zip(names, map(float, given), strict=True))
        return values

    def covering(self, windows: Iterable[tuple[float, float]]) -> Self:
        """Return a copy with the departures of more wavelengths, in Å, than its instrument's."""
        study = copy.copy(self)
        study._covered = [*self._covered, *windows]
        for name in ("priors", "free"):
            vars(study).pop(name, None)
        return study

    def covering_channels(self, channels: Iterable[Pixels]) -> Self:
        """Do the same for the wavelengths of some channels."""
        return self.covering((w, w) for pixels in set(channels) for w in pixels.wavelength)

    def narrowed_to(self, channels: Iterable[Pixels]) -> Self:
        """Return a copy with only the departures that some channels, or the data in hand, feel."""
        study, every = self.covering(()), [*channels, *self.in_hand.channels]
        study.priors = self._priors | self.coverage.departures_seen(every)
        return study

    def read(self, oifits: Sources, spectrum: Sources, options: DataOptions) -> Data:
        """Open data files, and lay them out for the model and the instrument."""
        instrument = self.instrument and lit_by(self.instrument, self.star)
        return read_data(self.coverage, instrument, oifits, spectrum, options)

    def having(self, observations: Iterable[Observation]) -> Self:
        """Return a copy with more data in hand."""
        study = copy.copy(self)
        study._more_in_hand = [*self._more_in_hand, *observations]
        for name in ("in_hand", "observer"):
            vars(study).pop(name, None)
        return study

    def apart_from(self, observations: Iterable[Observation]) -> Self:
        """Return a copy without the files of some observations in hand, so that they count once."""
        study = self.having(())
        kept = not_among(self.in_hand.observations, observations)
        study.in_hand = InHand(kept, self.in_hand.described)
        return study

    @functools.cached_property
    def in_hand(self) -> InHand:
        """The data that count on both sides of R. A file that is named twice counts once."""
        # The coverage looks at every corner of the grid, which most sweeps can do without.
        known = (
            self.known.observations(self.coverage)
            if self.known.files or self.known.photometry
            else []
        )
        own = not_among(known, self._more_in_hand)
        described = self.known.described.setup(self.coverage) if self.known.described else None
        return InHand([*own, *self._more_in_hand], described)

    @functools.cached_property
    def tied(self) -> tuple[str, ...]:
        """The adjustable parameters on which a prior on the angular diameter acts."""
        if not self.diameter_prior:
            return ()
        stencil = self.model.stencil(self.centre, self.adjustable, {})
        slopes = diameter_with_slopes(self.model, stencil)[1:]
        return tuple(name for name, slope in zip(self.adjustable, slopes, strict=True) if slope)

    @property
    def has_priors(self) -> bool:
        """Whether anything is known beforehand, which has to be weighed against photons."""
        return bool(self.priors or self.diameter_prior or self.in_hand)

    @functools.cached_property
    def priors(self) -> dict[str, float]:
        """The standard deviation of each free parameter that has a prior."""
        if not self.model.departure_priors():
            return self._priors
        windows, instrument = list(self._covered), self.instrument
        if instrument and instrument.resolving_power:
            if (
                instrument.magnitude is None
                and instrument.magnitude_band not in self.star.magnitudes
            ):
                instrument = instrument.replace(photons=1)  # only its channels matter here
            seen = (pixels.wavelength for pixels in Setups.of(self.aim(instrument)).channels)
            windows += [(wavelength, wavelength) for wavelength in np.concatenate(list(seen))]
        departures = self.model.departure_priors(windows)
        known = self._priors or self.diameter_prior or self.known
        if not (instrument or windows or known or any(map(of_the_flow, departures))):
            return {}  # the perfect observer has no noise to weigh a grid's errors against
        return self._priors | departures

    @functools.cached_property
    def free(self) -> tuple[str, ...]:
        """The rows of the Fisher matrices."""
        return *self.adjustable, *(name for name in self.priors if name not in self._priors)

    @property
    def departures(self) -> tuple[str, ...]:
        """The departures from the model. They are always nuisances."""
        return self.free[len(self.adjustable) :]

    @property
    def prior(self) -> Array:
        """The Fisher matrix of the `priors`."""
        return prior_information(self.free, self.priors)

    def parameter(self, name: str) -> Parameter:
        """Describe one of the model's parameters, or a departure."""
        if name in self.model.parameters:
            return self.model.parameters[name]
        if name not in self.departures:
            raise InputError(self.model.explain_unknown(name))
        return DEPARTURE

    def point(self, at: Mapping[str, Any] | None) -> dict[str, float]:
        """Return the central model's values, with those in `at` instead."""
        values = dict(self.centre)
        for spelt, given in (at or {}).items():
            name = self.model.spelt(spelt)
            parameter = self.parameter(name)
            with naming(name):
                values[name] = quantity(given, parameter.unit)
            parameter.check(name, values[name])
        self.model.check(values)
        for reason in self.model.out_of_range(values) if at else ():
            warn(diagnostic("point_out_of_range", reason=reason))
        return values

    def doubts(self) -> list[str]:
        """Say why, and for what share of the grid, the model's assumptions fail."""
        return [found.message for found in self.diagnostics]

    @functools.cached_property
    def diagnostics(self) -> list[Diagnostic]:
        """The `doubts`, as data."""
        points = self.grid.some(DOUBTED_MODELS).tolist()
        found = out_of_range(self.model, list(map(self.values, points)), self.size)
        return found + (better_study(self.model, self.star.name) if found else [])

    @functools.cached_property
    def vectors(self) -> Array:
        """The baselines as a solver takes them: along (baseline, angle), if there are angles."""
        if self.angles is None:
            return self.baselines
        return baseline_vectors(self.baselines[:, None], self.angles)

    @functools.cached_property
    def tuned(self) -> Model:
        """The model, with the numerics that its adjustable parameters need."""
        return self.model.tuned_to(self.adjustable)

    def solver(self, values: Values) -> Solver:
        """Return the model's solver for a point, with the study's numerics."""
        return self.tuned.solver(values, self.numerics.accuracy, self.numerics.derivatives)

    def stencil(self, values: Values) -> Stencil:
        """Return a point with its finite-difference neighbours."""
        return self.model.stencil(values, self.free, self.numerics.steps)

    @functools.cached_property
    def coverage(self) -> Coverage:
        """Where the model's lines lie, over the whole grid."""
        return Coverage.of(self.model, (self.values(c.values()) for c in self.grid.corners()))

    @property
    def span(self) -> tuple[float, float] | None:
        """The wavelengths, in Å, that hold every line on the grid; None if there is no line."""
        return self.coverage.span

    @property
    def wavelengths(self) -> Array:
        """The instrument's channels in vacuum Å: the rows of a covariance matrix of your own."""
        if self.instrument is None:
            raise InputError("the study has no instrument, and so no fixed channels.")
        return self.aim(self.instrument).channels().wavelength

    def aim(self, instrument: Instrument) -> Instrument:
        """Fit an instrument's windows to the model, or refuse it. The star has the magnitude."""
        with naming("[instrument]"):
            return self.coverage.aim(instrument, self.star)

    @functools.cached_property
    def observer(self) -> Observer:
        """What makes this study's Fisher matrices. It is built late: a fit asks less of it."""
        check_fisher_size(self.vectors.size, len(self.free))
        aimed = self.instrument and self.aim(self.instrument)
        return Observer(
            aimed,
            Setups.of(aimed) if aimed else None,
            phases=not self.model.is_round,
            in_hand=self.in_hand,
            diameter_error=self.diameter_prior and self.diameter_prior.sigma,
        )

    def describe(self) -> list[tuple[str, str]]:
        """Return rows of (what, value) that sum the study up."""
        rows = [("model", describe_model(self.model))]
        rows += describe_parameters(self.model, self.fixed, self.grid, self._priors)
        if self.diameter_prior:
            rows.append((ANGULAR_DIAMETER, f"with a prior of {self.diameter_prior.sigma:g} mas"))
        if self.known:
            rows.append(("known", ", and ".join(self.known.in_words(self.coverage))))
        if self.departures:
            rows.append(("departures", f"{len(self.departures)} more nuisances, each with a prior"))
        instrument = self.instrument
        return [
            *rows,
            ("models", f"{self.size:,} ({self.grid.sampling.method})"),
            ("baselines", describe_baselines(self.baselines, self.angles)),
            ("numerics", f"{self.numerics.accuracy} accuracy, {self.numerics.derivatives}"),
            ("instrument", "perfect" if instrument is None else instrument.preset or "custom"),
        ]

    def __repr__(self) -> str:
        return as_text(self.describe())

    def _repr_html_(self) -> str:
        return as_html(self.describe())
