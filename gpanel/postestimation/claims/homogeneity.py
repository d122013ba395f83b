"""The test of equal slopes for models that have no linear regression in each unit."""

from __future__ import annotations

import numpy as np
from scipy import stats

from gpanel.fitting.base import BaseState
from gpanel.postestimation.claims.sources import SUMMARY_ALPHA, distributions
from gpanel.postestimation.diagnostics.findings import HomogeneityTest


def homogeneity_by_term(state: BaseState) -> HomogeneityTest:
    """The tests of ``heterogeneity()``, joined by Bonferroni's inequality."""
    found = distributions(state, SUMMARY_ALPHA, "homogeneity_test()")
    pvalues = [each.pvalue for each in found if not np.isnan(each.pvalue)] or [np.nan]
    least = min(pvalues)
    return HomogeneityTest("by term", float(stats.norm.isf(least)), float(np.minimum(len(pvalues) * least, 1.0)))
