"""A study's ``[known]`` table: the spectra and magnitudes that exist without the night."""

import hashlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import xarray as xr
from pydantic import field_validator

from pcygflow.constants import LIGHT_KMS
from pcygflow.data.from_photometry import BANDS, from_photometry
from pcygflow.data.observation import Observation
from pcygflow.data.planned import Setup
from pcygflow.diagnostic import diagnostic, warn
from pcygflow.errors import InputError, unknown
from pcygflow.formats.spectrum import read_spectrum
from pcygflow.instruments.spectrograph import Fraction, Positive, Spectrograph
from pcygflow.models.base import Model
from pcygflow.models.hydrogen.lines import find_line
from pcygflow.models.layered.model import LayeredStar
from pcygflow.schema import Table, as_table, naming, quantity
from pcygflow.studies.coverage import Coverage
from pcygflow.studies.data import DataOptions, read_data
from pcygflow.studies.limits import MAX_SPECTRA
from pcygflow.studies.reading import NORMALISATION
from pcygflow.studies.repeats import new_spectra

SAME_LINE = 1e-4  # of a wavelength


def _as_list(given: Any) -> Any:
    return given if isinstance(given, list | tuple) else [given]


class DescribedSpectrum(Table):
    """A spectrum that is given by its quality. The defaults are an ordinary echelle's.

    `snr` is the continuum's in one pixel, and there are two pixels in a resolution element. With no
    `lines`, it has the model's first.
    """

    lines: tuple[str, ...] = ()
    resolving_power: Positive = 50_000.0
    snr: Positive = 300.0
    continuum_calibration: Fraction = NORMALISATION

    @field_validator("lines", mode="before")
    @classmethod
    def _named(cls, given: Any) -> list[str]:
        return [find_line(str(name)).name for name in _as_list(given)]

    def _lines_in(self, coverage: Coverage) -> Iterator[float]:
        """Yield the wavelength of each of its lines that the model has."""
        if not self.lines and coverage.lines:
            yield coverage.model.reference_wavelength
        for name in self.lines:
            wanted = find_line(name).wavelength
            found = [line for line in coverage.lines if abs(line / wanted - 1) < SAME_LINE]
            if not found:
                warn(diagnostic("known_line_missing", line=name))
            yield from found

    def setup(self, coverage: Coverage) -> Setup | None:
        """Lay out its pixels around its lines; None if the model has none of them."""
        lines = {line: coverage.lines[line] for line in self._lines_in(coverage)}
        if not lines:
            return None
        pixel = LIGHT_KMS / self.resolving_power / 2
        spectrograph = Spectrograph(
            resolving_power=self.resolving_power,
            photons=self.snr**2 / pixel,
            continuum_calibration=self.continuum_calibration,
        )
        spectrograph = replace(coverage, lines=lines).windowed(spectrograph)
        return Setup(spectrograph, spectrograph.channels())

    def in_words(self, coverage: Coverage) -> str:
        """Name it, with its quality."""
        first = coverage.model.line_names.get(coverage.model.reference_wavelength)
        lines = " and ".join(self.lines) or first or "the line"
        quality = f"resolving power {self.resolving_power:,.0f}, signal-to-noise {self.snr:,.0f}"
        return f"spectrum of {lines} ({quality})"


class SpectrumFile(Table):
    """A file, with what `read_spectrum` and `fit` take for it. `sha256` tells when it changes."""

    file: str
    unit: str | None = None
    medium: Any = None
    line: Any = None
    frame: str | None = None
    snr: Positive | None = None
    resolving_power: Positive | None = None
    continuum: Any = None
    mask: Any = None
    sha256: str = ""


class _Keys(Table):
    spectra: tuple[SpectrumFile, ...] = ()
    spectrum: DescribedSpectrum | None = None
    photometry: dict[str, tuple[float, float]] = {}

    @field_validator("photometry", mode="before")
    @classmethod
    def _by_band(cls, given: Any) -> dict[str, tuple[float, float]]:
        found = {}
        for band, pair in as_table(given, "photometry").items():
            if band not in BANDS:
                raise unknown("band", band, BANDS)
            if len(_as_list(pair)) != 2:
                raise InputError(f"{band} needs a magnitude and its error, as in [4.82, 0.05].")
            with naming(band):
                magnitude, error = (quantity(number, "mag") for number in pair)
            if not (-30 < magnitude < 40 and 0 < error < 5):
                raise InputError(f"{band} = {list(pair)} is not a magnitude with an error above 0.")
            found[band] = magnitude, error
        return found

    @field_validator("spectra", mode="before")
    @classmethod
    def _named_files(cls, given: Any) -> list[Any]:
        files = _as_list(given)
        if len(files) > MAX_SPECTRA:
            raise InputError(
                f"{len(files):,} files pass the limit of {MAX_SPECTRA:,}. Add some up."
            )
        return [{"file": str(one)} if isinstance(one, str | Path) else one for one in files]

    @field_validator("spectrum", mode="before")
    @classmethod
    def _not_a_file(cls, given: Any) -> Any:
        if isinstance(given, str | Path):
            raise InputError(f'it describes a spectrum. A file belongs in spectra = ["{given}"].')
        return given


@dataclass(frozen=True, eq=False)
class Known:
    """The table, with its files read."""

    described: DescribedSpectrum | None
    files: tuple[tuple[SpectrumFile, xr.Dataset], ...]
    photometry: dict[str, tuple[float, float]]

    @classmethod
    def read(cls, table: Any, folder: Path | None = None) -> Self:
        """Check the table, and read its files, which are named from `folder`."""
        folder, files = folder or Path(), []
        with naming("[known]"):
            keys = _Keys(**as_table(table or {}, "known"))
            for entry in keys.spectra:
                path = folder / Path(entry.file).expanduser()
                how = entry.model_dump(include={"unit", "medium", "line", "frame"})
                spectrum = read_spectrum(path, **how)
                digest = hashlib.sha256(path.read_bytes()).hexdigest()
                files.append((entry.model_copy(update={"sha256": digest}), spectrum))
        return cls(keys.spectrum, tuple(files), keys.photometry)

    def __bool__(self) -> bool:
        return bool(self.described or self.files or self.photometry)

    @property
    def given(self) -> dict[str, Any]:
        """The table as plain data."""
        table: dict[str, Any] = {}
        if self.files:
            table["spectra"] = [entry.model_dump(exclude_defaults=True) for entry, _ in self.files]
        if self.described:
            table["spectrum"] = self.described.model_dump()
        if self.photometry:
            table["photometry"] = {band: list(pair) for band, pair in self.photometry.items()}
        return table

    def changed(self, table: Mapping[str, Any]) -> "Known":
        """Return it with some keys replaced. New files are named from the working folder."""
        new = Known.read(table)
        described = new.described if "spectrum" in table else self.described
        photometry = new.photometry if "photometry" in table else self.photometry
        return Known(described, new.files if "spectra" in table else self.files, photometry)

    def check(self, model: Model) -> None:
        """Refuse photometry for a model that does not know how bright its star is."""
        if self.photometry and not isinstance(model, LayeredStar):
            raise InputError(
                '[known]: photometry needs kind = "atmosphere", or tables of structures. This '
                "model does not know how bright its star is."
            )

    def in_words(self, coverage: Coverage) -> list[str]:
        """Name each spectrum, and the bands."""
        names = [Path(entry.file).name for entry, _ in self.files]
        names += [self.described.in_words(coverage)] if self.described else []
        return names + [f"photometry in {', '.join(self.photometry)}"] * bool(self.photometry)

    def observations(self, coverage: Coverage) -> list[Observation]:
        """Lay out the real spectra and the magnitudes for a model."""
        found = []
        for place in new_spectra([(entry.file, spectrum) for entry, spectrum in self.files]):
            entry, spectrum = self.files[place]
            options = DataOptions(entry.snr, entry.resolving_power, entry.continuum, entry.mask)
            with naming("[known]"):
                data = read_data(coverage, None, (), spectrum, options._replace(in_hand=True))
            found += data.observations
        if self.photometry:
            found.append(replace(from_photometry(self.photometry), in_hand=True))
        return found
