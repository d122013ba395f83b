"""Shrinking the units' sandwich variances towards what they have in common.

A sandwich from a short series is right on average but very noisy, and its few degrees of freedom make sets wide.
The working model's variance is precise but may be wrong. Their ratio can be learnt from all units together: what
they share is kept in full, and a unit's own departure only as far as units differ by more than sampling error.
This is empirical Bayes, like Smyth's (2004) moderated variances. Where units differ widely, the sandwich remains.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpanel._typing import Bools, Floats
from gpanel.tuning import LEAST_SHARED_RATIO

_LEAST_SAMPLING = 1e-3  # of a ratio's relative variance, so that no unit's weight is unbounded
_ROUNDS = 2  # of weighting the units by the ratio that they share


class Moderated(NamedTuple):
    """The moderated excess, and its errors. Each error is half a relative variance, and so adds to 1/ν."""

    excess: Floats
    own_error: Floats  # independent across units
    pooling_error: float  # the same error in all units


def moderate(
    excess: Floats, sampling: Floats, measured: Bools, n_entities: Floats, keeps_own: bool = True
) -> Moderated:
    """Keep what the units' excesses share, and shrink each one's departure from it.

    Parameters
    ----------
    excess : (units, p, p)
        Each sandwich over its mean under the working model, less 1. It has mean zero if that model is right.
    sampling : (units, p)
        Half the relative variance of its diagonal, 1/ν, from sampling alone.
    measured : (units, p)
        Whether a unit has an excess for that regressor.
    n_entities : (units,)
        Shocks that entities share raise the excess in proportion to their number.
    keeps_own : bool
        If False, only what the units share is kept.
    """
    if not measured.any():
        return Moderated(np.zeros_like(excess), np.zeros(len(excess)), 0.0)
    sampling = np.maximum(sampling, _LEAST_SAMPLING)
    information = np.where(measured, 1 / sampling, 0.0)
    shared = _shared_excess(excess, information, n_entities)
    ratio = np.maximum(1 + np.einsum("iaa->ia", shared), LEAST_SHARED_RATIO)
    departures = np.einsum("iaa->ia", excess - shared) / ratio
    between_units = max(float(np.mean((departures**2 / 2 - sampling)[measured])), 0.0) * keeps_own

    unit_sampling = np.where(measured, sampling, 0.0).sum(axis=1) / np.maximum(measured.sum(axis=1), 1)
    own_share = between_units / (between_units + np.maximum(unit_sampling, _LEAST_SAMPLING)) * measured.any(axis=1)
    both = measured[:, :, None] & measured[:, None]
    moderated = shared + own_share[:, None, None] * np.where(both, excess - shared, 0.0)
    pooling_error = float(excess.shape[1] / information.sum())
    return Moderated(moderated, (1 - own_share) * between_units, pooling_error)


def _shared_excess(excess: Floats, information: Floats, n_entities: Floats) -> Floats:
    """Each entry's weighted regression on a constant and the number of entities, at each unit."""
    design = np.column_stack([np.ones(len(excess)), n_entities - 1.0])
    shared = np.zeros_like(excess)
    for _ in range(_ROUNDS):
        # The noise of a sandwich is in proportion to its mean, which at first is guessed from the entities.
        ratio = (
            np.maximum(1 + np.einsum("iaa->ia", shared), LEAST_SHARED_RATIO)
            if shared.any()
            else n_entities[:, None] ** 0.5
        )
        roots = np.sqrt(information) / ratio
        weights = roots[:, :, None] * roots[:, None]
        gram = np.einsum("iab,ik,il->abkl", weights, design, design, optimize=True)
        moments = np.einsum("iab,ik->abk", weights * excess, design)
        slopes = (np.linalg.pinv(gram, 1e-10, hermitian=True) @ moments[..., None])[..., 0]
        shared = np.einsum("abk,ik->iab", slopes, design)
    return shared
