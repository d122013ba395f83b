"""The mixture: its likelihood against SciPy's, its invariances, and its results where the answer is known."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from panels import SLOPES, assert_same, make_panel, model, truth
from printed import prose

import gpanel
from gpanel import DataError, IdentificationWarning, InferenceWarning, OptionError, datasets
from gpanel.simulation import MIXTURE, RECOMMENDED, Design, Placebo, coverage_study

pytestmark = pytest.mark.usefixtures("one_blas_thread")

TWO_WAY = "y ~ x1 + x2 + EntityEffects + TimeEffects"


@pytest.mark.parametrize("terms", ["EntityEffects + TimeEffects", "1", "TimeEffects", "0 + TimeEffects"])
@pytest.mark.parametrize("common", ["w", "w + 1"])
def test_distant_groups_give_what_gls_gives_at_the_true_groups(terms, common):
    data = make_panel(0, n_units=90, n_periods=30, drop=0.1, nested=True).eval("y = y + 5\nw = w + 3")
    ours = model(data, f"y ~ x1 + x2 + {terms}", common=common, unit="unit", weights="weight")
    res = ours.fit(method="mixture")
    known = ours.fit(membership=truth(data, "unit"), weighting="gls", clusters="unit")
    assert list(res.membership) == list(known.membership)
    assert (res.membership_probabilities.max(axis=1) > 0.99).all()
    slopes = [name for name in res.params.index if not name.startswith("Intercept")]
    assert ((res.params - known.params).abs() / known.bse)[slopes].max() < 2
    assert 0.9 < (res.bse / known.bse)[slopes].median() < 1.5
    assert res.ssr == pytest.approx(known.ssr, rel=0.03)
    assert_allclose(res.predict(data), res.fittedvalues, atol=1e-9)
    assert (res.membership_cs().cardinality == 1).mean() > 0.9


def test_order_names_and_scales_change_nothing():
    data = make_panel(3, n_units=30, n_periods=20, noise=1.5, drop=0.1)
    res = model(data, TWO_WAY, common="w").fit(method="mixture")
    assert res.membership_probabilities.max(axis=1).min() < 0.99
    assert_same(model(data.sample(frac=1, random_state=0), TWO_WAY, common="w").fit(method="mixture"), res, rtol=1e-12)
    renamed = model(data.assign(id=29 - data["id"]), TWO_WAY, common="w").fit(method="mixture")
    assert_allclose(renamed.bse, res.bse, rtol=1e-5)
    scaled = data.assign(x1=data["x1"] * 1e6, x2=data["x2"] * 1e-6 + 1, y=data["y"] * 100)
    other = model(scaled, TWO_WAY, common="w").fit(method="mixture")
    assert_allclose(other.tvalues, res.tvalues, rtol=1e-5)
    assert_allclose(other.membership_cs().pvalues, res.membership_cs().pvalues, rtol=1e-4)


def test_a_common_term_that_no_unit_can_estimate_alone():
    data = make_panel(0, n_units=90, n_periods=20)
    data["z"] = np.random.default_rng(4).normal(size=90)[data["id"]]
    res = model(data.assign(y=data["y"] + 2 * data["z"]), "y ~ x1 + x2", common="z + w").fit(method="mixture")
    assert abs(res.params["z"] - 2) < 3 * res.bse["z"] < 0.15


def test_units_with_singular_regressions():
    data = make_panel(0, n_units=45, n_periods=20, noise=0.0)
    slopes = SLOPES[data["group"] - 1]
    constant = data["id"] < 15
    data["y"] += np.random.default_rng(2).normal(size=len(data)) * 0.4 - constant * slopes[:, 1] * data["x2"]
    data["x2"] = data["x2"].mask(constant, 0.0)
    res = model(data.query("id != 44 or t == 1")).fit(method="mixture")
    assert list(res.membership[:44]) == list(truth(data)[:44])
    assert_allclose(res.group_params, SLOPES[:3], atol=0.1)
    assert res.unit_params["x2"][:15].isna().all()
    assert_allclose(res.membership_probabilities.iloc[44], 1 / 3, atol=0.05)
    with pytest.warns(IdentificationWarning, match="1 unit: 44"):
        assert res.membership_cs().sets[44] == (1, 2, 3)


@pytest.mark.parametrize(("slopes", "spread"), [(SLOPES[:3], 0.0), (SLOPES[:1], 0.0), (SLOPES[:1], 0.5)])
def test_the_number_of_groups_and_the_spread(slopes, spread):
    noise = Placebo(datasets.munnell(), "np.log(GSP)", entity="STATE", time="YR", slopes=slopes, spread=spread)
    selection = noise.model(noise.simulate(0).data).select_n_groups(range(1, 6), method="mixture")
    assert selection.n_groups == len(slopes)
    assert_allclose(selection.best.spread, spread, rtol=0.35)
    table = selection.table
    assert_allclose(table["bic"], -2 * table["loglik"] + table["n_parameters"] * np.log(48))
    in_spread = table["n_parameters"] - (3 * table.index - 1)
    assert (in_spread[table["spread"] == 0] == 0).all()
    assert in_spread[table["spread"] == 1].isin([2, 3]).all()  # a diagonal Σ, or a full one
    assert ("without forming groups" in prose(selection.best.summary(details=True))) == (spread > 0)
    assert "BIC of the mixture" in str(selection.summary()).replace("\n    ", " ")


def test_the_error_in_the_time_effects_enters():
    def median_error(share):
        design = Placebo(datasets.munnell(), "np.log(GSP)", entity="STATE", time="YR", calendar_share=share)
        return design.model(design.simulate(0).data).fit(method="mixture").group_bse["x1"].median()

    assert median_error(0.99) > 4 * median_error(0.0)


def test_a_common_coefficient_allows_for_weights_estimated_from_few_periods():
    """Taken as known, weights from five residuals each would give the t statistic a variance of 1.6."""
    design = Design(n_units=60, n_periods=8, slopes=[[0.5, 0.5]], noise="equal", entity_effects=True, common=True)
    true = pd.Series(design.common_params)
    t_values = []
    for seed in range(120):
        res = design.model(design.simulate(seed).data).fit(method="mixture")
        t_values.append((res.params[true.index] - true) / res.bse[true.index])
    assert 0.6 < np.mean(np.square(t_values)) < 1.35


def test_the_set_on_real_noise_is_valid_and_sharp():
    design = Placebo(datasets.munnell(), "np.log(GSP)", entity="STATE", time="YR")
    table = coverage_study(design, {"mixture": MIXTURE, "weighted": RECOMMENDED}, n_draws=20).table
    assert table.loc["mixture", "coverage"] >= 0.9
    assert table.loc["mixture", "cardinality"] < 1.2 < 2.5 < table.loc["weighted", "cardinality"]


@pytest.mark.parametrize(
    "design",
    [
        Design(n_periods=30, entities_per_unit=8, shared_noise=0.3, shared_regressors=0.7, entity_effects=True),
        Design(spread=0.06),
    ],
    ids=["shared shocks", "spread"],
)
def test_the_set_covers_where_the_weighted_one_fails(design):
    table = coverage_study(design, {"mixture": MIXTURE, "weighted": RECOMMENDED}, n_draws=30).table
    assert table.loc["weighted", "coverage"] < 0.7
    assert table.loc["mixture", "coverage"] > 0.85


@pytest.mark.parametrize("options", [{"method": "mixture"}, {"weighting": "inverse-variance"}], ids=str)
@pytest.mark.filterwarnings("ignore::gpanel.IdentificationWarning")  # there are no three groups to find
@pytest.mark.filterwarnings("ignore:The coefficients depart from")
def test_the_nearest_group_under_continuous_slopes(options):
    design = Design(slopes=[[0.5, 0.5]] * 3, spread=0.4, entity_effects=True, regressor_rho=0.3, n_periods=120)
    covered = []
    sizes = []
    for seed in range(20):
        panel = design.simulate(seed)
        res = design.model(panel.data).fit(**options)
        distances = ((panel.unit_params.to_numpy()[:, None] - res.group_params.to_numpy()) ** 2).sum(axis=2)
        cs = res.membership_cs(variance="adjusted", target="nearest")
        covered.append(cs.covers(pd.Series(distances.argmin(axis=1) + 1)))
        sizes.append(cs.cardinality.mean())
    assert np.mean(covered) >= 0.9
    assert np.mean(sizes) < 2.2
    assert "nearest group" in prose(cs.summary())


@pytest.mark.parametrize("options", [{"method": "mixture"}, {"weighting": "gls"}], ids=str)
def test_saving(options):
    data = make_panel(0, n_periods=20, drop=0.1, nested=True)
    res = model(data, TWO_WAY, None, common="w", unit="unit").fit(**options)
    res.save(file := io.BytesIO())
    again = gpanel.load(file)
    assert_same(again, res, rtol=1e-12)
    for text in (
        lambda r: r.summary(),
        lambda r: r.diagnostics(),
        lambda r: r.membership_probabilities,
        lambda r: r.spread,
    ):
        assert str(text(again)) == str(text(res))


def test_a_variance_that_ignores_the_spread_warns():
    design = Design(spread=0.06)
    res = design.model(design.simulate(0).data).fit(method="mixture")
    with pytest.warns(InferenceWarning) as caught:
        res.membership_cs(variance="hac")
    assert any("slopes vary within the groups" in str(each.message) for each in caught)


def test_the_bootstrap_of_a_mixture():
    ours = model(make_panel(0, n_units=45, n_periods=20))
    ratio = ours.fit(method="mixture", cov_type="bootstrap", n_boot=30).bse / ours.fit(method="mixture").bse
    assert 0.6 < ratio.median() < 1.3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cov_type": "robust"}, "does not go with method='mixture'"),
        ({"clusters": "region"}, "clusters= belongs to"),
        ({"weighting": "inverse-variance"}, "implies weighting='gls'"),
        ({"bias_correction": "jackknife"}, "jackknife"),
        ({"membership": {}}, "only one"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(OptionError, match=message):
        model(make_panel()).fit(method="mixture", **options)


def test_units_that_are_too_short_are_refused():
    with pytest.raises(DataError, match="more rows"):
        model(make_panel(n_periods=3)).fit(method="mixture")
