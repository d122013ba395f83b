"""What the user must be told about the coefficients of a binary or count model."""

from __future__ import annotations

import numpy as np

from gpanel.exceptions import listing
from gpanel.fitting.state import GLMState
from gpanel.tuning import FEWEST_ROWS_FOR_LAGS


def glm_cautions(state: GLMState) -> list[str]:
    return list(filter(None, (_correction_caution(state), _undetermined_caution(state))))


def _correction_caution(state: GLMState) -> str:
    fit = state.fit
    if fit.correction is None:
        return ""
    rows = fit.n_rows / fit.n_entities
    if fit.n_lags and rows < FEWEST_ROWS_FOR_LAGS:
        return (
            f"With a lagged outcome and about {rows:.0f} rows an entity, the correction removes only part of the bias. "
            "The lag's coefficient is likely still too low, and the intervals cover less often than stated."
        )
    if fit.correction.overshot:
        taken = "the entity effects were integrated out first" if fit.correction.integrated else "it was shortened"
        return (
            f"The bias that estimated effects cause is so large here that the usual step of correction overshoots, so "
            f"{taken}. Some bias may remain. comparison() shows the coefficients before and after."
        )
    return ""


def _undetermined_caution(state: GLMState) -> str:
    """For slopes that their whole group determines less well than a single unit would, were its group known.

    One unit of the index, for a standard deviation of the regressor, is added. So long series never count.
    """
    fit = state.fit
    units = None if fit.mixture is None or fit.n_groups == 1 else fit.mixture.units
    if units is None or units.to_user is None:
        return ""
    roots = units.precision_roots[units.rank > 0]
    of_one_unit = np.linalg.pinv(np.einsum("iab,iac->bc", roots, roots) / len(roots)) + np.eye(roots.shape[2])
    bounds = np.tile(np.sqrt(np.diag(units.to_user.T @ of_one_unit @ units.to_user)), fit.n_groups)
    is_vague = state.bse[: len(bounds)] > bounds
    if not is_vague.any():
        return ""
    return (
        f"The data hardly determines {listing(np.array(fit.names[: len(bounds)], dtype=object)[is_vague])}: the "
        "standard error is larger than that of one unit's own slope. The data supports fewer groups. With "
        "n_groups=None, the fit chooses their number."
    )
