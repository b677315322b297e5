"""The Fisher terms of many ways of observing at once: the fast path of a plan.

Sets of telescopes share their baselines. So the model is solved once for each distinct baseline,
and an option is only a sum. Tests hold the result to that of a `Likelihood` of each option.
"""

import collections
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pcygflow.constants import Array
from pcygflow.data.noise import Kind, NoiseModel, Systematics
from pcygflow.data.phases import PolynomialFit, closure_covariance, closure_matrix, piston_basis
from pcygflow.data.planned import Schedule
from pcygflow.data.ripple import lost_to_ripple
from pcygflow.data.terms import FLUX, PHASE, SPECTRUM, VISIBILITY, Terms
from pcygflow.inference.observer import fisher_by_row
from pcygflow.inference.shared_baselines import SharedBaselines
from pcygflow.instruments.fringes import flux_variance, phase_variance, vis2_variance
from pcygflow.instruments.instrument import Instrument
from pcygflow.instruments.recording import NO_BASELINES, Recorded, record
from pcygflow.instruments.smearing import Pixels
from pcygflow.models.base import Model, Solver
from pcygflow.models.radial.model import RadialModel
from pcygflow.models.stencil import Stencil

NUMBERS_AT_ONCE = 4_000_000  # baselines times parameters times channels
POINT_WORK = 2000  # baselines times parameters that count as one model, in choosing a cluster
FLOORED = "fisher_floored"  # the visibility's term, if its calibration error were a floor
CONTINUUM = "fisher_continuum"  # and if it had only the channels outside the lines
STATED, PERFECT = 0, 1  # the halves of `OptionTerms`: with the stated systematics, and with none


class OptionTerms(NamedTuple):
    """One model's Fisher terms. The interferometer's have a first axis of the options to rank."""

    terms: Terms
    photon_terms: Terms  # with photon and read noise alone


def _weight(model: Model) -> int:
    """Return about what a baseline costs. A flow that is not round has a dozen real harmonics."""
    return 6 if isinstance(model, RadialModel) and not model.is_round else 1


def _floored(instrument: Instrument) -> Instrument:
    """Take a preset's V^2 calibration error as ASPRO 2 does: as a floor in each channel."""
    own_matrix = instrument.vis2_covariance is not None
    if own_matrix or not (instrument.preset and instrument.vis2_calibration):
        return instrument
    floor = max(instrument.vis2_floor, instrument.vis2_calibration)
    return instrument.replace(vis2_floor=floor, vis2_calibration=0)


def _summed(counts: Any, matrices: Array) -> Array:
    """Add matrices up, each as often as a row of the sparse `counts` says."""
    flat = counts @ matrices.reshape(len(matrices), -1)
    return np.asarray(flat).reshape(-1, *matrices.shape[1:])


def closure_fisher(lines: Array, covariance: Array, offset: float) -> Array:
    """Return what closure phases add to the differential ones, in each exposure.

    Parameters
    ----------
    lines, covariance
        The derivatives of each baseline's lost line along (exposure, pair, parameter, term), and
        the covariance of its terms. The pairs are all those of some telescopes, in order.
    offset
        The closure phases' calibration error.
    """
    exposures, pairs, parameters, _ = lines.shape
    telescopes = range(math.isqrt(2 * pairs) + 1)
    closing = closure_matrix(list(itertools.combinations(telescopes, 2)))
    slopes = np.einsum("tb,ebpi->etip", closing, lines).reshape(exposures, -1, parameters)
    noise = closure_covariance(closing, covariance, offset)
    return np.asarray(slopes.mT @ np.linalg.solve(noise, slopes))


def _outside_lines(solver: Solver, pixels: Pixels) -> Array:
    """Tell which channels see nothing of the lines but their faint wings."""
    outside = np.ones(pixels.wavelength.size, bool)
    for line in solver.features:
        low, high = line.wavelength[0] - pixels.fwhm, line.wavelength[-1] + pixels.fwhm
        outside &= (pixels.wavelength < low) | (high < pixels.wavelength)
    return outside


class _Sum:
    """The information in one kind of data, gathered over the pieces of some `SharedBaselines`."""

    def __init__(self, baselines: SharedBaselines) -> None:
        self._baselines = baselines
        self._fisher: Any = 0.0
        self._mixed: Any = 0.0
        self._own: Any = 0.0

    def add(self, piece: slice, noise: NoiseModel, slopes: Array) -> None:
        """Take a piece's derivatives, along (baseline, parameter, channel)."""
        fisher, mixed, own = noise.fisher_with_ripple(slopes)
        self._fisher += _summed(self._baselines.fringe_counts[:, piece], fisher)
        if noise.ripple:
            tracks = self._baselines.tracks[:, piece]
            self._mixed += _summed(tracks, mixed)
            self._own += _summed(tracks, own)

    def total(self) -> Any:
        """Return each option's Fisher matrix."""
        if not np.ndim(self._own):
            return self._fisher
        lost = lost_to_ripple(self._mixed, self._own)
        return self._fisher - _summed(self._baselines.track_counts, lost)


class _Interferometer:
    """Adds what one instrument records to the terms of every option."""

    def __init__(self, baselines: SharedBaselines) -> None:
        self.baselines = baselines
        # All timings have the same channels, calibration errors and floors.
        self.pixels = baselines.timings[0].pixels
        self.instrument = baselines.timings[0].instrument
        self.floored = _floored(self.instrument)

    def _systematics(self, kind: Kind) -> tuple[Systematics, Systematics]:
        """Return those of each half of `OptionTerms`."""
        return Systematics.of(self.instrument, kind), Systematics()

    def _pieces(self, solver: Solver, stencil: Stencil) -> Iterator[tuple[slice, Recorded]]:
        """Solve the baselines in equal pieces that fit in memory."""
        count = self.baselines.vectors.size
        numbers = count * len(stencil.adjustable) * self.pixels.wavelength.size
        pieces = math.ceil(numbers * _weight(solver.model) / NUMBERS_AT_ONCE)
        step = math.ceil(count / pieces)
        for start in range(0, count, step):
            piece = slice(start, start + step)
            yield piece, record(solver, stencil, self.pixels, self.baselines.vectors[piece])

    def _variance(self, law: Callable[..., Array], piece: slice, seen: Recorded) -> Array:
        """Apply a noise law to a piece of the baselines, each with its own timing."""
        flux, vis2 = seen.flux[0], seen.vis2[:, 0]
        edges = (self.baselines.edges - piece.start).clip(0, len(vis2)).tolist()
        timings, variances = self.baselines.timings, []
        for timing, (start, stop) in zip(timings, itertools.pairwise(edges), strict=True):
            if start < stop:
                variances.append(law(timing.instrument, self.pixels, flux, vis2[start:stop]))
        return np.vstack(variances)

    def _vis2_noises(
        self, found: OptionTerms, solver: Solver, piece: slice, seen: Recorded
    ) -> Iterator[tuple[int, str, NoiseModel]]:
        """Yield the noise of V^2 for each term that needs one, after its half of `found`."""
        variance, vis2 = self._variance(vis2_variance, piece, seen), seen.vis2[:, 0]
        stated, perfect = self._systematics("vis2")
        yield STATED, VISIBILITY, NoiseModel.of(variance, stated, self.pixels, vis2)
        yield PERFECT, VISIBILITY, NoiseModel.of(variance, perfect, self.pixels, vis2)
        if FLOORED in found.terms:
            floored = Systematics.of(self.floored, "vis2")
            yield STATED, FLOORED, NoiseModel.of(variance, floored, self.pixels, vis2)
        if CONTINUUM in found.terms:
            outside = np.where(_outside_lines(solver, self.pixels), variance, np.inf)
            built_in = replace(stated, covariance=None)  # a user's own needs every channel
            yield STATED, CONTINUUM, NoiseModel.of(outside, built_in, self.pixels, vis2)

    def _phase_noises(self, piece: slice, seen: Recorded, phase: Array) -> Iterator[NoiseModel]:
        """Yield the noise of the differential phases, for each half of `OptionTerms`."""
        variance = self._variance(phase_variance, piece, seen)
        lost = piston_basis(self.pixels.wavelength)
        for systematics in self._systematics("visphi"):
            yield NoiseModel.of(variance, systematics, self.pixels, phase, is_phase=True, lost=lost)

    def _add_closures(self, found: OptionTerms, pieces: list[list[tuple[Array, Array]]]) -> None:
        """Add the closure phases, from the lines that each piece's differential phases lost."""
        halves = zip(found, self._systematics("t3phi"), zip(*pieces, strict=True), strict=True)
        exposures, counts = self.baselines.exposures, self.baselines.exposure_counts
        for terms, systematics, each in halves:
            lines, covariance = map(np.concatenate, zip(*each, strict=True))
            step = max(1, NUMBERS_AT_ONCE // (lines.shape[1] + exposures.shape[1]) ** 2)
            for start in range(0, len(exposures), step):
                rows = exposures[start : start + step]
                fisher = closure_fisher(lines[rows], covariance[rows], systematics.offset)
                terms[PHASE] += _summed(counts[:, start : start + step], fisher)

    def add_fringes(self, found: OptionTerms, solver: Solver, stencil: Stencil) -> Array:
        """Add the information in V^2 and in the phases. Return the flux that came with them."""
        sums: dict[tuple[int, str], _Sum] = collections.defaultdict(lambda: _Sum(self.baselines))
        lost_lines = []
        for piece, seen in self._pieces(solver, stencil):
            for half, name, noise in self._vis2_noises(found, solver, piece, seen):
                sums[half, name].add(piece, noise, seen.vis2[:, 1:])
            if seen.phase is None or PHASE not in found.terms:
                continue
            lines, slopes = [], seen.phase[:, 1:]
            for half, noise in enumerate(self._phase_noises(piece, seen, seen.phase[:, 0])):
                sums[half, PHASE].add(piece, noise, slopes)
                line = PolynomialFit.of(piston_basis(self.pixels.wavelength), noise.variance)
                lines.append((slopes @ line.to_terms, line.covariance))
            lost_lines.append(lines)

        for (half, name), gathered in sums.items():
            found[half][name] += gathered.total()
        if lost_lines and self.baselines.exposures.shape[1] > 1:
            self._add_closures(found, lost_lines)
        return seen.flux

    def add_spectra(
        self, found: OptionTerms, solver: Solver, stencil: Stencil, flux: Array
    ) -> None:
        """Add the interferometer's own spectra, and spectroscopy's in the longest of the nights."""
        owns = [timing.setups.own for timing in self.baselines.timings]
        variance = np.array([flux_variance(*own, flux[0]) for own in owns])
        expected, fishers = np.broadcast_to(flux[0], variance.shape), []
        for terms, systematics in zip(found, self._systematics("flux"), strict=True):
            noise = NoiseModel.of(variance, systematics, self.pixels, expected)
            fishers.append(noise.fisher(flux[1:]))
            terms[FLUX] += _summed(self.baselines.spectrum_counts, fishers[-1])

        longest = variance[:, 0].argmin()
        other = self.baselines.timings[longest].setups.other
        if other is None:
            found.terms[SPECTRUM] += fishers[0][longest]
        else:
            flux = record(solver, stencil, other.pixels, NO_BASELINES).flux
            found.terms[SPECTRUM] += fisher_by_row(other.spectrum(flux[0]), flux[None])[0]


class Campaign:
    """Options to compare, each of which is some nights with some sets of telescopes.

    Parameters
    ----------
    schedules
        For each instrument, that of each set of telescopes.
    options
        For each option, the set that it has on each night.
    instruments
        For each option, how many of the instruments it has. By default all.
    phase
        Whether to count the phases, if the model has any.
    closely
        Whether to give the term `CONTINUUM` too, and `FLOORED` if it differs from the visibility's.
    """

    def __init__(
        self,
        schedules: Sequence[Sequence[Schedule]],
        options: Sequence[Sequence[int]],
        instruments: Sequence[int] | None = None,
        *,
        phase: bool = True,
        closely: bool = False,
    ) -> None:
        self.phase = phase
        self.count = len(options)
        self.nights = max(map(len, options))
        option_of_night = np.repeat(np.arange(self.count), list(map(len, options)))
        places = option_of_night, np.concatenate(options)
        taken = np.array(instruments or [len(schedules)] * self.count)[option_of_night]
        self._instruments = []
        for place, own in enumerate(schedules):
            nights = sparse.csc_array((1.0 * (taken > place), places), (self.count, len(own)))
            self._instruments.append(_Interferometer(SharedBaselines.of(own, nights)))
        self._more = [CONTINUUM] if closely else []
        if closely and any(own.floored is not own.instrument for own in self._instruments):
            self._more.append(FLOORED)

    def cost(self, model: Model, parameters: int) -> int:
        """Return about how many of a sweep's models one of its own is worth."""
        work = sum(own.baselines.vectors.size for own in self._instruments) * parameters
        return model._cost + work * _weight(model) // POINT_WORK

    def __call__(self, solver: Solver, stencil: Stencil) -> OptionTerms:
        """Return one model's terms. Spectroscopy has the time of the set that has the most."""
        size = len(stencil.adjustable)
        names = [FLUX, VISIBILITY]
        if self.phase and not solver.model.is_round:
            names.append(PHASE)

        def zeros(*names: str) -> Terms:
            return {name: np.zeros((self.count, size, size)) for name in names}

        terms = zeros(*names, *self._more) | {SPECTRUM: np.zeros((size, size))}
        found = OptionTerms(terms, zeros(*names))
        for own in self._instruments:
            flux = own.add_fringes(found, solver, stencil)
            own.add_spectra(found, solver, stencil, flux)
        terms[SPECTRUM] *= self.nights
        return found
