"""Ways in which real panels break the assumptions of whitening and weighting."""

from __future__ import annotations

import numpy as np

from gpanel._typing import Floats


def with_feedback(regressor: Floats, earlier_errors: Floats, correlation: float) -> Floats:
    """The regressor with this correlation to the outcome's error of the period before. All have variance 1."""
    return np.asarray(np.sqrt(1 - correlation**2) * regressor + correlation * earlier_errors)


def mismeasured(regressor: Floats, sd: float, share: float, rng: np.random.Generator) -> Floats:
    """The regressor, whose standard deviation is ``sd``, plus independent noise that is this share of the sum."""
    return regressor + sd * np.sqrt(share / (1 - share)) * rng.standard_normal(regressor.shape)


def skewed(errors: Floats, regressor: Floats) -> Floats:
    """Centred squares of the errors, on a scale that grows with the regressor.

    From normal series of variance 1 they are χ²(1), with the mean 0 given the regressor, and the variance 1.
    """
    return np.asarray((errors**2 - 1) / np.sqrt(2) * np.exp(regressor / 2 - 1 / 4))
