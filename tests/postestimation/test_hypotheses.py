"""Tests of restrictions warn across searched groups, and ignore the regressors' scales."""

import pytest
from panels import make_panel, model, plain_panel, truth, with_warnings

pytestmark = pytest.mark.usefixtures("one_blas_thread")


def test_tests_across_searched_groups_warn():
    ours = model(plain_panel(), "y ~ x + EntityEffects", 2)
    searched = ours.fit()
    for test in (searched.t_test, searched.f_test, ours.fit(start=searched.membership).wald_test):
        for hypothesis in ("x[g1] = x[g2]", [[2, -1]]):
            (message,) = with_warnings(lambda test=test, hypothesis=hypothesis: test(hypothesis))[1]
            assert "the search chose to differ" in message
    assert with_warnings(lambda: searched.t_test("x[g1] = 0"))[1] == []
    assert with_warnings(lambda: ours.fit(membership=searched.membership).t_test("x[g1] = x[g2]"))[1] == []


def test_a_joint_test_does_not_depend_on_the_regressors_scales():
    data = make_panel(n_units=30)
    tests = [
        model(each).fit(membership=truth(data)).f_test("x1[g1] = 0, x2[g1] = 0")
        for each in (data, data.assign(x1=data["x1"] * 1e-8, x2=data["x2"] * 1e8))
    ]
    assert (tests[1].df_num, tests[1].fvalue) == (2, pytest.approx(tests[0].fvalue))
