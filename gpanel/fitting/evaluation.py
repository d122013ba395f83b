"""Carrying out ``evaluate``."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpanel.exceptions import OptionError
from gpanel.fitting.base import Inference
from gpanel.fitting.checks import check_model
from gpanel.fitting.estimators import EstimationOptions
from gpanel.fitting.group_number import group_count
from gpanel.fitting.grouped_fit import LinearFit
from gpanel.fitting.model_data import ModelData
from gpanel.fitting.state import LinearState
from gpanel.grouping.evaluation import at_coefficients, count_parameters
from gpanel.intake.arguments import read_coefficients
from gpanel.intake.metadata import ModelMetadata
from gpanel.linear.coefficients import Coefficients
from gpanel.linear.covariance.base import Covariance
from gpanel.linear.kinds import ORDINARY, regression_for


def evaluate(
    data: ModelData, metadata: ModelMetadata, n_groups: int | None, group_params: Any, common_params: Any
) -> LinearState:
    regression_for(metadata.columns).require("evaluate()")
    panel = data.sample.panel
    dropped = [name for name, kept in zip(metadata.regressors, data.products.basis.kept, strict=True) if not kept]
    if group_params is None and not metadata.n_slopes and n_groups is not None:
        group_params = np.empty((n_groups, 0))
    slopes, common, groups = read_coefficients(group_params, common_params, metadata, optional=dropped)
    if n_groups not in (None, len(groups)):
        raise OptionError(
            f"group_params has {len(groups)} rows, one for each group, but the model has n_groups={n_groups}."
        )
    check_model(metadata, group_count(len(groups)))
    vector = np.concatenate([slopes.ravel(), common])
    labels, coefficients = at_coefficients(panel, Coefficients.from_vector(vector, *slopes.shape))
    fit = LinearFit(
        metadata=metadata,
        groups=groups,
        labels=labels,
        coefficients=coefficients,
        uncorrected=coefficients,
        kept=~np.isnan(np.concatenate([slopes[0], common])),
        seen=panel.effects.seen(panel, labels, len(groups)),
        n_parameters=count_parameters(panel, labels, coefficients),
        informative=data.products.informative,
        pooled=ORDINARY.pooled(data.products),
        options=EstimationOptions("evaluate"),
        inference=Inference("none", "", use_t=True),
    )
    return LinearState(fit, Covariance.unknown(len(vector)), data=data)
