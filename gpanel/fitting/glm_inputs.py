"""The family, offsets and options of a binary or count model, checked."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from gpanel._typing import Floats, Ints
from gpanel.exceptions import DataError, OptionError, counted, listing, show
from gpanel.fitting.fit_options import FitKeywords, FitOptions, read_fit_options
from gpanel.intake.metadata import ModelMetadata
from gpanel.intake.sample import Sample
from gpanel.intake.table.frames import InputTable
from gpanel.options import check_keywords, choice, whole
from gpanel.regression.glm.families import FAMILIES, Family
from gpanel.regression.kinds import ORDINARY

KEYWORDS = (
    "method",
    "membership",
    "bias_correction",
    "bandwidth",
    "cov_type",
    "clusters",
    "debiased",
    "use_t",
    "n_starts",
    "max_iter",
    "seed",
    "n_jobs",
    "progress",
)
_LINEAR = "belongs to the linear model, GroupedPanelOLS"


@dataclass(frozen=True, eq=False)
class Offsets:
    """The sum of any offset and log exposure in each row of the panel, and their columns or expressions.

    A name is None if there is no such term, and empty if its values were given directly.
    """

    values: Floats | None = None
    offset: str | None = None
    exposure: str | None = None

    @property
    def names(self) -> dict[str, str]:
        return {role: name for role, name in (("offset", self.offset), ("exposure", self.exposure)) if name is not None}


def statsmodels_family(family: Family) -> Any:
    from statsmodels.genmod import families  # slow to import

    if not family.is_binary:
        return families.Poisson()
    return families.Binomial(families.links.Logit() if family.is_canonical else families.links.Probit())


def read_family(family: Any) -> Family:
    """From a name, or from statsmodels' family or its class."""
    if isinstance(family, str):
        return FAMILIES[choice("family", family.lower(), FAMILIES)]
    given = family() if isinstance(family, type) else family
    for each in FAMILIES.values():
        known = statsmodels_family(each)
        # statsmodels derives its other binary links from the logit, so only the very name will do.
        if type(given) is type(known) and type(given.link).__name__.lower() == type(known.link).__name__.lower():
            return each
    link = f" with the link {type(given.link).__name__}" if hasattr(given, "link") else ""
    raise OptionError(
        f"family must be one of {listing(FAMILIES)}, or statsmodels' object for it, not {type(given).__name__}{link}."
    )


def check_specification(sample: Sample, metadata: ModelMetadata, family: Family) -> None:
    effects = metadata.effects
    linear_only = {
        "An instrument": metadata.endogenous,
        "GroupTimeEffects": effects.group_specific,
        "EntityTrends or CommonFactors": effects.entity.count > 1,
        "An absorbed effect": metadata.absorbed,
    }
    for name, is_used in linear_only.items():
        if is_used:
            raise OptionError(f"{name} {_LINEAR}. A {family.name} model takes EntityEffects and TimeEffects.")
    check_outcome(sample.panel.y, sample.index[sample.positions], metadata.outcome, family)


def check_outcome(y: Floats, rows: pd.Index, name: str, family: Family) -> None:
    invalid = (y != 0) & (y != 1) if family.is_binary else y < 0
    if invalid.any():
        raise DataError(
            f"A {family.name} model needs an outcome that is {'0 or 1' if family.is_binary else 'not negative'}, but "
            f"{show(name)} is not in {counted(int(invalid.sum()), 'row')}: it is {y[invalid.argmax()]:g} "
            f"in row {show(rows[invalid.argmax()])}."
        )


def given_offsets(offset: Any, exposure: Any, family: Family) -> dict[str, Any]:
    """Those of the two that were given, by their role."""
    if exposure is not None and family.is_binary:
        raise OptionError(f"exposure= scales a count, so it does not go with a {family.name} model. Use offset=.")
    return {role: given for role, given in (("offset", offset), ("exposure", exposure)) if given is not None}


def total_offset(terms: Mapping[str, Floats], source: InputTable, positions: Ints) -> Floats | None:
    """The offset plus the log of the exposure, at these ``positions`` of the table. A missing one gives NaN."""
    total = None
    for role, column in terms.items():
        values = column[positions]
        is_exposure = role == "exposure"
        invalid = np.isinf(values) | (is_exposure & (values <= 0))
        if invalid.any():
            raise DataError(
                f"The {role} must be finite{' and positive' if is_exposure else ''}, and is not in "
                f"{counted(int(invalid.sum()), 'row')}: it is {values[invalid.argmax()]:g} in "
                f"{source.row(positions[invalid.argmax()])}. Correct or drop those rows."
            )
        values = np.log(values) if is_exposure else values
        total = values if total is None else total + values
    return total


@dataclass(frozen=True, eq=False)
class GLMOptions:
    """``bandwidth`` is the user's number of lags in the correction, if any."""

    shared: FitOptions
    corrects: bool
    bandwidth: int | None


def read_glm_options(given: Mapping[str, Any], where: str) -> GLMOptions:
    for name in given:
        if name not in KEYWORDS and name in {field.name for field in fields(FitKeywords)}:
            raise OptionError(f"{name}= {_LINEAR}. Valid options: {', '.join(KEYWORDS)}.")
    check_keywords(where, given, KEYWORDS)
    keywords = FitKeywords(**{"method": "soft", **given})
    valid = {
        "method": ("soft",),
        "bias_correction": (None, "none"),
        "cov_type": ("clustered", "cluster", "robust", "HC1", "unadjusted", "nonrobust"),
    }
    for name, values in valid.items():
        if (value := getattr(keywords, name)) not in values:
            raise OptionError(f"{name}={show(value)} is not valid, or {_LINEAR}. Choose from {listing(values)}.")
    corrects = keywords.bias_correction is None
    bandwidth = None if keywords.bandwidth is None else whole("bandwidth", keywords.bandwidth, 0)
    if bandwidth is not None and not corrects:
        raise OptionError(
            "bandwidth= counts the lags in the correction of the bias, which bias_correction='none' turns off."
        )
    method = "soft" if keywords.membership is None else FitKeywords.method
    shared = read_fit_options(replace(keywords, method=method, bias_correction="none", bandwidth=None), ORDINARY)
    return GLMOptions(shared, corrects, bandwidth)
