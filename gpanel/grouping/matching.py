"""Matching the groups of two assignments."""

from __future__ import annotations

import numpy as np
from scipy.optimize import linear_sum_assignment

from gpanel._typing import Ints


def match_groups(reference: Ints, labels: Ints, n_groups: int) -> Ints:
    """For each group of ``reference``, its group in ``labels``, so that the most units agree."""
    overlap = np.bincount(reference * n_groups + labels, minlength=n_groups**2).reshape(n_groups, n_groups)
    return linear_sum_assignment(-overlap)[1]
