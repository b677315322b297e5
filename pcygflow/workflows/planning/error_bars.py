"""Which errors `plan` and `forecast` ask for, and their budget in each model."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from pcygflow.constants import Array
from pcygflow.data.terms import METHODS, PRIOR, Terms, information, repeated
from pcygflow.inference.campaign import Campaign, OptionTerms
from pcygflow.inference.factorise import invert
from pcygflow.inference.parameters import ANGULAR_DIAMETER, diameter_with_slopes
from pcygflow.inference.partition import Names, Partition, without_departures
from pcygflow.models.base import Solver, Values
from pcygflow.models.departures import is_departure
from pcygflow.models.memory import remembering
from pcygflow.models.stencil import Stencil
from pcygflow.studies.free import with_priors
from pcygflow.studies.study import Study
from pcygflow.sweeps.tasks import Failure, attempt
from pcygflow.text import PathLike
from pcygflow.workflows.planning.solved_winds import store_for

EACH, JOINT = slice(-1), -1
STAGES = ("photons", "calibration", "priors", "departures")
MORE_TIME, PERFECT_CALIBRATION = "twice the time", "perfect calibration"
BETTER_MODEL, BETTER_PRIOR = "departures half as large", "{} known twice as well"


def source_of(change: str) -> str:
    """Name the source of error that a change reduces."""
    sources = {MORE_TIME: "photons", PERFECT_CALIBRATION: "calibration", BETTER_MODEL: "departures"}
    return sources.get(change, "priors")


def as_asked(
    source: Study | PathLike, target: Names | None, priors: Mapping[str, Any] | None
) -> tuple[Study, Names]:
    """Return a study with a command's priors, and the targets: by default, what has no prior."""
    study = with_priors(Study.load(source), priors)
    known = {*study.priors, *study.tied}
    usual = [name for name in study.adjustable if name not in known] or study.adjustable
    return study, usual if target is None else target


@dataclass(frozen=True, eq=False)
class WantedErrors:
    """Which errors are wanted, and what is known beforehand.

    `prior` is the same for all models. That on the angular diameter is not, and so is among each
    model's terms. It acts on the parameters that are `tied`.
    """

    sets: Partition
    prior: Array
    units: list[str]
    tied: tuple[str, ...] = ()

    @classmethod
    def of(cls, study: Study, target: Names, nuisance: Names | None) -> Self:
        """Read the user's arguments."""
        sets = Partition.of(study.free, target, nuisance)
        units = [study.parameter(name).unit for name in sets.targets]
        return cls(sets, study.prior, units, tuple(k for k in study.tied if k in sets.free))

    @property
    def with_a_prior(self) -> list[str]:
        """The free parameters that have one, departures included; and the angular diameter."""
        own = [name for name in self.sets.free if self.prior[self.sets.rows([name, name])]]
        return own + [ANGULAR_DIAMETER] * bool(self.tied)

    @property
    def sharpenings(self) -> dict[str, list[str]]:
        """The changes that halve one prior or all the departures, with the names of those."""
        known = self.with_a_prior
        groups = {BETTER_PRIOR.format(name): [name] for name in without_departures(known)}
        groups[BETTER_MODEL] = list(filter(is_departure, known))
        return {change: names for change, names in groups.items() if names}

    def sharpened(self, terms: Terms) -> list[Array]:
        """Return what each of the `sharpenings` adds to a model's information."""
        added = []
        for names in self.sharpenings.values():
            if self.tied and names == [ANGULAR_DIAMETER]:
                added.append(3 * terms[PRIOR])
            else:
                added.append(3 * self.prior * np.isin(self.sets.known, names))
        return added

    def holding(self, names: list[str]) -> Self:
        """Return the same question with some nuisances taken as exact."""
        kept = tuple(name for name in self.sets.nuisances if name not in names)
        return replace(self, sets=replace(self.sets, nuisances=kept))

    def each(self, fisher: Array) -> Array:
        """Return each target's variance, along the last axis."""
        sets = self.sets
        found = invert(self.prior, fisher, chosen=sets.rows(sets.targets + sets.nuisances))
        return np.asarray(found[..., : len(sets.targets)])

    def variances(self, fisher: Array) -> Array:
        """Return, along the last axis, `EACH` target's variance and the `JOINT` det(C)^(1/M)."""
        sets, each = self.sets, self.each(fisher)
        joint = each if len(sets.targets) == 1 else sets.volume(self.prior, fisher)[..., None]
        return np.concatenate([each, joint], axis=-1)


Observe = Callable[[Study, Values], OptionTerms]


def of_first_option(terms: Terms) -> Array:
    """Return spectroscopy's Fisher matrix, and then the first option's with its fringes."""
    alone, both = (information(terms, method) for method in METHODS)
    return np.array([alone, both[0]])


def with_what_is_known(
    found: OptionTerms, study: Study, solver: Solver, stencil: Stencil
) -> OptionTerms:
    """Add the data in hand to a model's terms, and any prior on its angular diameter."""
    in_hand = study.in_hand.terms(solver, stencil)
    terms, photon_terms = (own | known for own, known in zip(found, in_hand, strict=True))
    if study.diameter_prior:
        slopes = diameter_with_slopes(study.model, stencil)[1:] / study.diameter_prior.sigma
        terms[PRIOR] = photon_terms[PRIOR] = np.outer(slopes, slopes)
    return OptionTerms(terms, photon_terms)


def _terms_of(campaign: Campaign, study: Study, values: Values) -> OptionTerms:
    with remembering(store_for(study.size)):
        solver, stencil = study.solver(values), study.stencil(values)
        return with_what_is_known(campaign(solver, stencil), study, solver, stencil)


def observing(campaign: Campaign) -> Observe:
    """Return what gives a campaign's terms for each model of a study."""
    return functools.partial(_terms_of, campaign)


def terms_at(study: Study, values: Values, observe: Observe) -> OptionTerms | None:
    """Observe one model, which need not be on the grid. Return None if it fails."""
    found = attempt(study, np.array([values[name] for name in study.adjustable]), observe)
    return None if isinstance(found, Failure) else found


def variances_at(
    study: Study, wanted: WantedErrors, observe: Observe, options: int, points: Array
) -> Array:
    """Return a record for each point; NaN for a failure.

    The budget's stages let in one source of error after another. Until its turn comes, a nuisance
    with a prior is held at its true value.
    """
    count, known = len(wanted.units), wanted.with_a_prior
    shapes = {
        "alone": (count + 1,),
        "both": (options, count + 1),
        "budget": (len(STAGES), options, count),
        "changed": (2 + len(wanted.sharpenings), options, count),
    }
    variances = np.full(len(points), np.nan, [(k, float, shape) for k, shape in shapes.items()])
    exact = wanted.holding([*known, *wanted.tied])
    smooth = wanted.holding(list(filter(is_departure, known)))
    for found, point in zip(variances, points, strict=True):
        if isinstance(model_terms := attempt(study, point, observe), Failure):
            continue
        both, photons = (information(terms, "interferometry") for terms in model_terms)
        alone = information(model_terms.terms, "spectroscopy")
        whole = wanted.variances(np.concatenate([alone[None], both]))
        # A coarse spectrum alone may be degenerate where the fringes are not.
        found["alone"], found["both"] = np.where(np.isnan(whole[0]), np.inf, whole[0]), whole[1:]
        stages = found["budget"]
        stages[0], stages[3] = exact.each(photons), whole[1:, EACH]
        stages[2] = stages[3] if smooth.sets == wanted.sets else smooth.each(both)
        stages[1] = stages[2] if exact.sets == smooth.sets else exact.each(both)
        longer = information(repeated(model_terms.terms, 2), "interferometry")
        sharper = (both + added for added in wanted.sharpened(model_terms.terms))
        found["changed"] = [wanted.each(fisher) for fisher in (longer, photons, *sharper)]
    return variances
