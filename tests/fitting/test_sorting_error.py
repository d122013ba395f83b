"""What the error in the probabilities adds to the coefficients' covariance, against dense formulas."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from panels import dummies, model, two_slopes

from gpanel.regression.covariance.base import Covariance
from gpanel.regression.sorting_error import SortingError

pytestmark = pytest.mark.filterwarnings("ignore::gpanel.GPanelWarning")


def test_clustered_by_unit_it_is_the_sandwich_of_both_steps():
    known, from_sorting = np.random.default_rng(0).normal(size=(2, 50, 4))
    from_sorting += known @ np.triu(np.ones((4, 4)))
    both = known + from_sorting
    found = SortingError.of(known, from_sorting).added_to(Covariance(known.T @ known, 49))
    assert_allclose(found.matrix, both.T @ both)


def test_overlapping_groups_get_both_steps_and_the_widening_of_their_centres():
    data = two_slopes(60, 8, noise=1.3, seed=3)
    res = model(data, "y ~ x + EntityEffects", 2).fit(method="soft", weighting="inverse-variance", debiased=False)
    probabilities = res.membership_probabilities.to_numpy()
    to_units = dummies(data["id"]).T
    x, y = (data[name] - data.groupby("id")[name].transform("mean") for name in ("x", "y"))
    squares = to_units @ x**2
    scores = (to_units @ (x * y))[:, None] - squares[:, None] * res.params.to_numpy()
    known = probabilities * scores / (squares @ probabilities)

    fit = res._state.fit
    units = fit.mixture.units
    error = fit.sorting_error
    follows = np.sqrt((probabilities * (1 - probabilities)).sum(axis=0).clip(0, 1))
    widening = units.widening * units.to_user[0, 0] ** 2 * np.outer(follows, follows)
    assert (np.diag(widening) > 0.1 * res.bse**2).any()

    # The part of the sorting's influence that its regression on the known one leaves is a sum of squares.
    local = error.amplification @ known.T @ known @ error.amplification.T
    rest = res.cov_params().to_numpy() - local - widening
    assert np.linalg.eigvalsh(rest).min() > 0
    assert (np.diag(rest) < np.diag(local)).all()
