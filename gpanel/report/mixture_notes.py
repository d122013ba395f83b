"""What a summary says of a mixture's spread, and of whitening."""

from __future__ import annotations

from gpanel.fitting.base import BaseFit
from gpanel.fitting.grouped_fit import GroupedFit
from gpanel.intake.lagged_outcome import lag_calls
from gpanel.report.render import number


def mixture_notes(fit: BaseFit) -> list[str]:
    notes = []
    if (mixture := fit.mixture) is not None:
        spread = ", ".join(
            f"{term} {number(value)}" for term, value in zip(fit.slope_terms, mixture.spread, strict=True)
        )
        if not mixture.spread.any():
            where = "in all units" if fit.n_groups == 1 else "within each group"
            notes.append(f"The BIC finds no spread: slopes are taken to be equal {where}.")
        elif fit.n_groups == 1:
            notes.append(
                "Slopes vary between units without forming groups. The coefficients are their means, and their "
                f"standard deviations (the spread) are: {spread}."
            )
        else:
            notes.append(f"Slopes also vary within groups, with these standard deviations (the spread): {spread}.")
    return notes


def whitening_notes(fit: GroupedFit) -> list[str]:
    notes = []
    if fit.options.weighting_type.whitens:
        notes.append("The data was whitened, so the SSR and R-squared are those of the whitened data.")
        if any(call in name for call in lag_calls(fit.metadata.outcome) for name in fit.metadata.regressors):
            notes[-1] += (
                " Whitening assumes strictly exogenous regressors, which a lagged outcome is not: its coefficient "
                "keeps the bias of order 1/T, and can trade off against the AR(1) coefficient."
            )
    return notes
