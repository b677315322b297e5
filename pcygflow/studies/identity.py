"""What makes two sweeps the same: physics, grid, numerics and revisions.

A stored identity is compared as plain data. Its model is never built, since that could import
and run code named by a file.
"""

import hashlib
import inspect
import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from pcygflow.inference.parameters import ANGULAR_DIAMETER
from pcygflow.instruments.instrument import Instrument
from pcygflow.instruments.instrument_presets import PRESETS
from pcygflow.instruments.spectrograph import Spectrograph
from pcygflow.models.hydrogen.base import HydrogenModel
from pcygflow.models.radial.geometry import USUAL
from pcygflow.models.registry import TABLES, kind_of, settings_of
from pcygflow.studies.grid import Axis
from pcygflow.studies.study import Study

# Raise the first when the ray solver changes results, whatever the model, and the second when
# instruments or their noise do. Only a study with an instrument is outdated by the second.
METHOD_REVISION, INSTRUMENT_REVISION = 1, 1


def _plain(value: Any) -> Any:
    """Stand in for what JSON cannot hold, with something that changes when it does."""
    if isinstance(value, np.generic) or (isinstance(value, np.ndarray) and value.size <= 32):
        return value.tolist()
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, np.ndarray):
        return f"array {hashlib.sha256(value.tobytes()).hexdigest()[:16]}"
    from dask.tokenize import tokenize

    # dask knows an importable function by its name alone.
    body = value.__code__ if inspect.isfunction(value) else None
    return f"{type(value).__name__} {tokenize(value, body and (body.co_code, body.co_consts))[:16]}"


def _instrument_table(instrument: Instrument) -> dict[str, Any]:
    """Leave out defaults, so that a key added in a later release does not outdate old files."""
    fields = Instrument.model_fields
    table = {
        key: value
        for key, value in instrument
        if value is not None and (key.endswith("covariance") or value != fields[key].default)
    }
    if instrument.preset:  # a default that overrides the preset has to be read back too
        planned = PRESETS[instrument.preset].keys(instrument.tracking)
        table |= {k: v for k, v in instrument if k in planned and v != planned[k]}
    if instrument.spectrograph and (other := instrument.comparison):
        table["spectrograph"] = _with_samples(instrument.spectrograph.given, other)
    return _with_samples(table, instrument)


def _with_samples(table: dict[str, Any], part: Spectrograph) -> dict[str, Any]:
    """Know a covariance function by a result too: its code omits the variables that it reads."""
    for key in [key for key, value in table.items() if callable(value)]:
        wavelength = part.channels().wavelength
        value = np.linspace(0.1, 0.9, wavelength.size)
        sample = table[key](wavelength, value, np.diag(1e-6 * value))
        table[key] = [table[key], np.asarray(sample, np.float32)]
    return table


def _widens(study: Study) -> bool:
    """Tell whether any model outgrows its window. Sweeps that cut those off must be made again."""
    model = study.model
    if not isinstance(model, HydrogenModel):
        return False
    corners = (study.values(corner.values()) for corner in study.grid.corners())
    return any(model.window_at(corner) != model.window for corner in corners)


@dataclass(frozen=True)
class Identity:
    """A study with every default filled in, and the revisions of the code that solves it."""

    study: dict[str, Any]
    model_revision: str
    method_revision: int

    @classmethod
    def of(cls, study: Study) -> Self:
        """Describe a study."""
        tables: dict[str, Any] = {
            "model": {"kind": kind_of(study.model), **settings_of(study.model)},
            "parameters": {name: a.written() for name, a in study.grid.axes.items()} | study.fixed,
            "baselines": {"unit": "m", "values": study.baselines.tolist()},
            "sampling": study.grid.sampling.model_dump(exclude_none=True),
            "numerics": study.numerics.model_dump(),
        }
        if study.angles is not None:
            tables["baselines"]["angles"] = study.angles.tolist()
        priors = {name: sigma for name, sigma in study.priors.items() if name in study.adjustable}
        if study.diameter_prior:
            priors[ANGULAR_DIAMETER] = study.diameter_prior.sigma
        if priors:
            tables["priors"] = priors
        if study.known:
            tables["known"] = study.known.given
        if instrument := study.observer.instrument:
            tables["instrument"] = _instrument_table(instrument)
        plain = json.loads(json.dumps(tables, default=_plain))
        method = METHOD_REVISION + (INSTRUMENT_REVISION if instrument else 0)
        refined = " on a refined mesh" * (study.tuned is not study.model)
        widened = " with a wider window" * (not instrument and _widens(study))
        return cls(plain, f"{study.model.revision}{refined}{widened}", method)

    @classmethod
    def from_attributes(cls, attributes: Mapping[str, Any]) -> Self:
        """Read what `attributes` wrote."""
        study = json.loads(attributes["study"])
        return cls(study, str(attributes["model_revision"]), int(attributes["method_revision"]))

    def attributes(self) -> dict[str, Any]:
        """Return it as netCDF attributes."""
        return {
            "study": json.dumps(self.study),
            "model_revision": self.model_revision,
            "method_revision": self.method_revision,
        }

    def _facts(self, grid: bool) -> dict[str, Any]:
        facts = {
            f"{table}.{key}": value
            for table, keys in self.study.items()
            for key, value in keys.items()
            if grid or table not in ("sampling", "baselines", "priors")
        }
        facts.pop("instrument.preset", None)
        if self.study["model"].get("geometry"):
            facts = {f"parameters.{name}": value for name, value in USUAL.items()} | facts
        if self.study["model"]["kind"] == TABLES:  # known by their content, not their place
            facts.pop("model.index", None)
            facts.pop("model.file", None)
            facts["the tables' content"] = facts.pop("model.sha256")
        if ANGULAR_DIAMETER not in self.study["parameters"]:  # its prior is in each model's terms
            sigma = self.study.get("priors", {}).get(ANGULAR_DIAMETER)
            facts[f"priors.{ANGULAR_DIAMETER}"] = sigma
        if not grid and "model.departures" in facts:  # their size is a prior too
            facts["model.departures"] = "above 0"
        if self.study["sampling"]["method"] == "grid":
            facts.pop("sampling.seed", None)
        order = []
        for name, given in self.study["parameters"].items():
            if isinstance(given, list | dict):
                order.append(name)
                axis = Axis.parse(given, "", sampled=True)
                sampled = self.study["sampling"]["method"] != "grid"
                spread = [*axis.ends, "log" if axis.logarithmic else "linear"]
                values = spread if sampled else axis.values.tolist()
                facts[f"parameters.{name}"] = values if grid else "adjustable"
        return facts | {
            "adjustable parameters": order if grid else sorted(order),
            "the model's revision": self.model_revision,
            "pcygflow's method revision": self.method_revision,
        }

    def differences(self, wanted: "Identity", *, grid: bool = True) -> str:
        """List, a line each, how `wanted` differs; without `grid`, in what a point depends on."""

        def show(value: Any) -> str:
            if isinstance(value, list) and len(value) > 8:
                return f"{len(value)} values from {value[0]} to {value[-1]}"
            return "not set" if value is None else json.dumps(value)

        old, new = self._facts(grid), wanted._facts(grid)
        changed = [key for key in old | new if old.get(key) != new.get(key)]
        return "".join(
            f"\n  {k}: {show(old.get(k))} there, {show(new.get(k))} now" for k in changed
        )
