"""How large a study may be. Beyond these limits it is refused before it can fill the memory."""

from pcygflow.errors import InputError

MAX_MODELS = 10**8
MAX_AXIS = 10**6  # values on one axis
MAX_VALUES = 2 * MAX_AXIS  # on all axes together
MAX_ADJUSTABLE = 40
MAX_BASELINES = 2000
MAX_SPECTRA = 1000  # files under [known]
MAX_FISHER_VALUES = 50_000_000  # of one model, which takes several times their 400 MB to make


def check_grid_size(adjustable: int, models: int) -> None:
    """Refuse a grid of too many adjustable parameters, or of too many models."""
    if adjustable > MAX_ADJUSTABLE:
        raise InputError(f"{adjustable} adjustable parameters pass the limit of {MAX_ADJUSTABLE}.")
    if models > MAX_MODELS:
        raise InputError(
            f"the grid has {models:,} models; the limit is {MAX_MODELS:,}. Thin the axes, "
            'or sample them with [sampling] method = "sobol".'
        )


def check_fisher_size(baselines: int, unknowns: int) -> None:
    """Refuse a model whose Fisher matrices, one for each baseline, are too large."""
    if baselines * unknowns**2 > MAX_FISHER_VALUES:
        raise InputError(
            f"{baselines:,} baselines and {unknowns:,} unknowns, departures included, give "
            f"each model's Fisher matrices over {MAX_FISHER_VALUES:,} values, the limit. Use "
            "fewer baselines, lines or windows."
        )
