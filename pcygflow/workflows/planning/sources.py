"""Where the best option's information comes from, and which parameters its fringes help."""

from dataclasses import replace

import numpy as np
import xarray as xr

from pcygflow.constants import Array
from pcygflow.data.terms import FLUX, KNOWN, PHASE, PRIOR, VISIBILITY, Terms
from pcygflow.inference.campaign import CONTINUUM, OptionTerms
from pcygflow.reductions.information import ratio
from pcygflow.studies.known import DescribedSpectrum
from pcygflow.studies.study import Study
from pcygflow.workflows.planning.error_bars import Observe, WantedErrors, of_first_option, terms_at
from pcygflow.workflows.planning.ranking import quantile

SOURCES = (
    "data in hand", "the night's spectrum", "the continuum's size", "the line's size", "the phases",
)  # fmt: skip
ORDINARY_LINE = "H-alpha"


def _source_by_source(terms: Terms) -> list[Array]:
    """Return the first option's Fisher matrix as each of the `SOURCES` is added."""
    nothing = np.zeros_like(terms[FLUX][0])
    in_hand = terms.get(PRIOR, nothing) + terms.get(KNOWN, nothing)
    spectra = in_hand + terms[FLUX][0]
    sizes = spectra + terms[VISIBILITY][0]
    phases = terms[PHASE][0] if PHASE in terms else nothing
    return [in_hand, spectra, spectra + terms[CONTINUUM][0], sizes, sizes + phases]


def errors_by_source(
    ranked: xr.Dataset, wanted: WantedErrors, sample: list[OptionTerms]
) -> xr.Dataset:
    """Return the best option's errors as each source is added, scaled as its scenarios are."""
    if not sample:
        return xr.Dataset()
    variances = wanted.each(np.array([_source_by_source(terms) for terms, _ in sample]))
    errors = xr.DataArray(variances**0.5, dims=("model", "source", "param")).fillna(np.inf)
    ratios = quantile(0.5, ratio(errors, errors[:, -1]))
    sigma = ratios.variable * ranked["sigma_median"].variable[0]
    return xr.Dataset({"sigma_by_source": sigma}, {"source": list(SOURCES)})


def gain_of_each(ranked: xr.Dataset, wanted: WantedErrors, sample: list[OptionTerms]) -> xr.Dataset:
    """Return the best option's median R for every fitted parameter, and its error without."""
    if not sample:
        return xr.Dataset()
    sets = wanted.sets
    every = replace(wanted, sets=replace(sets, targets=sets.shown, nuisances=sets.hidden))
    fishers = np.array([of_first_option(terms) for terms, _ in sample])
    variances = xr.DataArray(every.each(fishers), dims=("model", "method", "fitted"))
    without, with_fringes = variances[:, 0].fillna(np.inf), variances[:, 1]
    medians = {
        "r_of_each": quantile(0.5, ratio(with_fringes, without)).variable,
        "sigma_spectroscopy_of_each": quantile(0.5, without**0.5).variable,
    }
    found = xr.Dataset(medians, {"fitted": list(sets.shown)})
    found["r_of_each"].loc[list(sets.targets)] = ranked["r_median"][0].to_numpy()  # of all models
    return found


def with_ordinary_spectrum(study: Study) -> Study | None:
    """Give an echelle spectrum to a study that has a line, and no data in hand but photometry."""
    in_hand = study.in_hand
    has_data = in_hand.described or any(part.kind != "magnitude" for part in in_hand.observations)
    if has_data or not study.coverage.lines:
        return None
    has_usual_line = ORDINARY_LINE in study.model.line_names.values()
    spectrum = DescribedSpectrum(lines=(ORDINARY_LINE,) if has_usual_line else ())
    return study.replace(known={"spectrum": spectrum})


def errors_with_spectrum(
    study: Study, wanted: WantedErrors, observe: Observe, better: Study
) -> xr.Dataset:
    """Return the central model's error and R in a `better` study, which has a spectrum in hand."""
    sets = wanted.sets
    nuisances = [name for name in sets.nuisances if name in study.adjustable]
    asked = WantedErrors.of(better, sets.targets, nuisances)
    found = terms_at(better, better.centre, observe)
    if not found:
        return xr.Dataset()
    variances = asked.each(of_first_option(found.terms))
    without, with_fringes = xr.DataArray(variances, dims=("method", "param"))
    about = {"spectrum": better.known.in_words(better.coverage)[0]}
    return xr.Dataset(
        {
            "sigma_with_spectrum": (with_fringes**0.5).assign_attrs(about),
            "r_with_spectrum": ratio(with_fringes, without.fillna(np.inf)),
        }
    )
