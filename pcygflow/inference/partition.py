"""Which parameters are targets, which are nuisances, and which are held fixed."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Self, TypeAlias

from pcygflow.constants import Array
from pcygflow.errors import InputError, unknown
from pcygflow.inference.factorise import invert
from pcygflow.models.departures import is_departure
from pcygflow.models.parameter import own_spelling

Names: TypeAlias = str | Iterable[str]


def without_departures(names: Iterable[str]) -> tuple[str, ...]:
    """Leave out the departures."""
    return tuple(name for name in names if not is_departure(name))


def pick(names: Names, known: Sequence[str], role: str) -> tuple[str, ...]:
    """Read a list of adjustable parameters, or one string of them with commas between."""
    listed = names.split(",") if isinstance(names, str) else names
    picked = tuple(own_spelling(name.strip(), known) for name in listed if name.strip())
    for name in picked:
        if name not in known:
            error = unknown(role, name, without_departures(known))
            raise InputError(f"{error} Only adjustable parameters can be used.")
        if picked.count(name) > 1:
            raise InputError(f"the {role} {name!r} is named twice.")
    return picked


@dataclass(frozen=True)
class Partition:
    """Targets and nuisances among the adjustable parameters. The rest are held fixed."""

    known: tuple[str, ...]
    targets: tuple[str, ...]
    nuisances: tuple[str, ...]

    @classmethod
    def of(cls, known: tuple[str, ...], target: Names, nuisance: Names | None) -> Self:
        """Read the user's sets. With no `nuisance`, every other parameter is one.

        Departures are nuisances in any case.
        """
        targets = pick(target, known, "target")
        if not targets:
            raise InputError(
                f"name at least one target, from: {', '.join(without_departures(known))}."
            )
        if nuisance is None:
            return cls(known, targets, tuple(name for name in known if name not in targets))
        nuisances = pick(nuisance, known, "nuisance")
        for name in targets:
            if name in nuisances:
                raise InputError(f"{name!r} cannot be both a target and a nuisance.")
        departures = (k for k in known if is_departure(k) and k not in targets + nuisances)
        return cls(known, targets, (*nuisances, *departures))

    @property
    def free(self) -> tuple[str, ...]:
        """Targets and nuisances, in the study's order."""
        return tuple(name for name in self.known if name in self.targets + self.nuisances)

    @property
    def hidden(self) -> tuple[str, ...]:
        """The departures that were not asked for as targets."""
        return tuple(filter(is_departure, self.nuisances))

    @property
    def shown(self) -> tuple[str, ...]:
        """The other free parameters, in the study's order."""
        return tuple(name for name in self.free if name not in self.hidden)

    @property
    def attrs(self) -> dict[str, str]:
        """The sets, as a result's attributes."""
        return {
            "target": ",".join(self.targets),
            "nuisance": ",".join(without_departures(self.nuisances)),
        }

    def rows(self, names: Iterable[str]) -> tuple[int, ...]:
        """Return where parameters lie in the matrices."""
        return tuple(self.known.index(name) for name in names)

    @property
    def together(self) -> dict[str, Any]:
        """The options with which `invert` gives the targets' volume."""
        chosen = self.rows(without_departures(self.nuisances) + self.targets)
        return {"chosen": chosen, "hidden": self.rows(self.hidden), "targets": len(self.targets)}

    def volume(self, base: Array, extra: Array) -> Any:
        """Return det(C)^(1/M) of the M targets for arrays: the variance, if there is one target."""
        return invert(base, extra, **self.together)
