"""Clustered covariances where clusters are few, and CR2 against dense matrices."""

import io
import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from panels import explicit_design, make_panel, model, plain_panel, truth, two_slopes, with_warnings
from printed import prose
from scipy import stats

import gpanel
from gpanel import GroupedPanelOLS, InferenceWarning, OptionError

pytestmark = pytest.mark.usefixtures("one_blas_thread")


@pytest.mark.parametrize("scale", [1, 1e4])
def test_two_way_clustering_has_no_negative_variance(scale):
    data = sm.datasets.grunfeld.load_pandas().data
    data["value"] *= scale
    formula = "invest ~ value + capital + EntityEffects + TimeEffects"
    ours = GroupedPanelOLS.from_formula(formula, data, 2, entity="firm", time="year")
    res, messages = with_warnings(lambda: ours.fit(clusters=["firm", "year"]))
    assert any("negative eigenvalues" in message for message in messages)
    assert "negative eigenvalues set to 0" in prose(res.summary())
    assert np.linalg.eigvalsh(res.cov_params() / np.outer(res.bse, res.bse)).min() > -1e-8
    with pytest.warns(InferenceWarning, match="only rank"):
        assert res.f_test(np.eye(4)).fvalue > 0


@pytest.mark.parametrize(
    ("size", "noted", "warned"), [(2, True, True), (5, True, True), (9, True, False), (10, False, False)]
)
def test_few_clusters_are_noted(size, noted, warned):
    data = two_slopes(2 * size, 10)
    for cov_type in ("clustered", "CR2"):
        ours = model(data, "y ~ x + EntityEffects", 2)
        res, messages = with_warnings(lambda ours=ours, kind=cov_type: ours.fit(membership=truth(data), cov_type=kind))
        res.save(file := io.BytesIO(), remove_data=True)
        assert ("cov_type='CR2'" in prose(gpanel.load(file).summary())) == (noted and cov_type != "CR2")
        assert bool(messages) == (warned and cov_type != "CR2")


@pytest.mark.parametrize("size", [2, 3, 5])
def test_cr2_intervals_cover(size):
    # One fit of many groups gives many independent intervals.
    covered = []
    for seed in range(100):
        data = plain_panel(10 * size, 10, seed)
        res = model(data, "y ~ x + EntityEffects", 10).fit(
            membership=pd.Series(np.arange(10 * size) % 10), cov_type="CR2"
        )
        interval = res.conf_int()
        covered += list((interval[0] < 1) & (interval[1] > 1))
    assert np.mean(covered) >= 0.93


def dense_cr2(design, y, clusters):
    """The covariance, and for each cluster the map from the errors to its adjusted score."""
    influence = np.linalg.pinv(design)
    maker = np.eye(len(y)) - design @ influence
    maps = []
    for cluster in np.unique(clusters):
        rows = clusters == cluster
        values, vectors = np.linalg.eigh(maker[np.ix_(rows, rows)])
        root = vectors[:, values > 1e-9] / values[values > 1e-9] ** 0.5 @ vectors[:, values > 1e-9].T
        maps.append(influence[:7, rows] @ root @ maker[rows])
    scores = np.array(maps) @ y
    return scores.T @ scores, np.array(maps)


@pytest.mark.parametrize("clusters", ["id", "region", "t"])
@pytest.mark.parametrize(
    ("terms", "effects"),
    [("0", []), ("EntityEffects + TimeEffects", ["entity", "time"]), ("GroupTimeEffects", ["group"])],
)
def test_cr2_against_dense_matrices(terms, effects, clusters):
    data = make_panel(1, n_units=24, drop=0.1)
    res = model(data, f"y ~ x1 + x2 + {terms}", common="w", weights="weight").fit(
        membership=truth(data), cov_type="CR2", clusters=clusters
    )
    root = np.sqrt(data["weight"].to_numpy())
    design = explicit_design(data, data["group"], common=["w"], effects=effects) * root[:, None]
    covariance, maps = dense_cr2(design, data["y"].to_numpy() * root, data[clusters].to_numpy())
    assert_allclose(res.cov_params(), covariance, rtol=1e-7, atol=1e-12)

    def bell_mccaffrey(contrast):
        values = np.linalg.eigvalsh((contrast @ maps) @ (contrast @ maps).T)
        return values.sum() ** 2 / (values**2).sum()

    df = np.array([bell_mccaffrey(contrast) for contrast in np.eye(7)])
    assert_allclose(res.df_params, df, rtol=1e-7)
    assert_allclose(res.conf_int()[1] - res.params, stats.t.ppf(0.975, df) * res.bse, rtol=1e-7)
    assert_allclose(res.t_test(np.eye(7)).pvalue, res.pvalues, rtol=1e-7)
    difference = res.t_test("x1[g1] = x1[g2]")
    assert_allclose(difference.df_denom, bell_mccaffrey(np.eye(7)[0] - np.eye(7)[2]), rtol=1e-7)
    assert_allclose(res.f_test("x1[g1] = x1[g2]").pvalue, difference.pvalue, rtol=1e-7)
    assert "P>|t|" in str(difference) + str(res.t_test(np.eye(7)))

    pair = maps[:, [0, 6]]
    pair = np.linalg.inv(np.linalg.cholesky(np.einsum("csn,ctn->st", pair, pair))) @ pair
    omega = np.einsum("csn,dtn->stcd", pair, pair)
    eta = 6 / sum(
        (omega[s, t] * omega[t, s] + omega[s, s] * omega[t, t]).sum() for s, t in itertools.product([0, 1], [0, 1])
    )
    estimates = res.params.to_numpy()[[0, 6]]
    wald = estimates @ np.linalg.solve(covariance[np.ix_([0, 6], [0, 6])], estimates)
    joint = res.f_test("x1[g1] = 0, w = 0")
    assert_allclose([joint.fvalue, joint.df_denom], [wald * (eta - 1) / (2 * eta), eta - 1], rtol=1e-6)


def test_cr2_takes_one_clustering():
    with pytest.raises(OptionError, match="one clustering"):
        model(make_panel()).fit(cov_type="CR2", clusters=["id", "t"])
