"""The faintest stars that fringe trackers and adaptive optics can follow."""

import math
from typing import NamedTuple

from pcygflow.diagnostic import Diagnostic, diagnostic
from pcygflow.instruments.instrument import Instrument
from pcygflow.instruments.instrument_presets import PRESETS
from pcygflow.packaged import packaged_rows

TRACKER, ADAPTIVE_OPTICS = "fringe tracker", "adaptive optics"
SEEING = "poor", "average", "good", "excellent"
PLANNED_SEEING = "average"  # that of the presets' Strehl ratios


class Limit(NamedTuple):
    """A system's faintest magnitude in one band, for each kind of seeing."""

    system: str
    band: str
    faintest: dict[str, float]

    def allows(self, magnitude: float) -> bool:
        """Tell whether it can follow a magnitude in the seeing that plans assume."""
        return magnitude <= self.faintest[PLANNED_SEEING]

    def exceeded(self, instrument: Instrument, magnitude: float, band: str) -> list[Diagnostic]:
        """Say so if a `magnitude` is too faint. Its `band` may only stand in for the system's."""
        if self.allows(magnitude):
            return []
        enough = [seeing for seeing, limit in self.faintest.items() if magnitude <= limit]
        found = diagnostic(
            "below_tracker_limit" if self.system == TRACKER else "below_guiding_limit",
            instrument=instrument.preset,
            band=band,
            magnitude=magnitude,
            limit_band=self.band,
            limit=self.faintest[PLANNED_SEEING],
            seeing=enough[0] if enough else None,
        )
        return [found]


def limit_of(instrument: Instrument, system: str) -> Limit | None:
    """Return the limit of a preset's `TRACKER` or `ADAPTIVE_OPTICS`, if it has one that is used."""
    preset = PRESETS.get(instrument.preset or "")
    if preset is None or (system == TRACKER and instrument.tracking is False):
        return None
    for row in packaged_rows("instruments/limits.csv"):
        is_there = row["array"] == preset.array and row["system"] == system
        if is_there and row["instrument"] in ("", preset.row["instrument"]):
            return Limit(system, row["band"], {seeing: float(row[seeing]) for seeing in SEEING})
    return None


def correlated_magnitude(magnitude: float, visibility: float) -> float:
    """Return the magnitude of the light that makes fringes, which is all that a tracker sees.

    >>> correlated_magnitude(3.0, 0.1)
    5.5
    """
    return magnitude - 2.5 * math.log10(max(abs(visibility), 1e-10))
