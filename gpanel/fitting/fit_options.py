"""The options of ``fit``, checked and put in one form."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

from gpanel.exceptions import InferenceWarning, OptionError, listing, show, warn
from gpanel.fitting.covariances import COVARIANCES
from gpanel.fitting.estimators import ESTIMATORS, EstimationOptions
from gpanel.grouping.classo import PENALTY_GRID
from gpanel.options import check_keywords, choice, flag, job_count, number, seed_value, whole
from gpanel.panel.kernels import KERNELS
from gpanel.regression.covariance.base import DEFAULT_DRAWS, CovarianceOptions
from gpanel.regression.kinds import Regression
from gpanel.tuning import DEFAULT_STARTS, MAX_ITER
from gpanel.units.slopes.weighting import WEIGHTINGS

# statsmodels' spellings in cov_kwds.
_STATSMODELS_KEYWORDS = {"groups": "clusters", "maxlags": "bandwidth", "use_correction": "debiased"}

OWN_COVARIANCE = (
    "The mixture's own standard errors allow for misclassification and for dependence within units, and only "
    "cov_type='bootstrap' can replace them. For others, fit with method='soft'."
)


class _Unstated(str):
    """A default that reads as its text, but can be told from the same text given by the user."""

    __slots__ = ()


DEFAULT_COV_TYPE: str = _Unstated("clustered")
DEFAULT_METHOD: Any = _Unstated("kmeans")


@dataclass(frozen=True, eq=False, kw_only=True)
class FitKeywords:
    """The keywords of :meth:`GroupedPanelOLS.fit` as the user gave them, with its defaults."""

    method: Any = DEFAULT_METHOD
    membership: Any = None
    start: Any = None
    penalty: Any = None
    weighting: Any = None
    bias_correction: Any = None
    cov_type: Any = DEFAULT_COV_TYPE
    clusters: Any = None
    debiased: Any = True
    use_t: Any = None
    kernel: Any = None
    bandwidth: Any = None
    n_boot: Any = None
    cov_kwds: Any = None
    n_starts: Any = None
    max_iter: Any = None
    seed: Any = None
    n_jobs: Any = None
    progress: Any = None

    @classmethod
    def from_mapping(cls, keywords: Mapping[str, Any], where: str) -> FitKeywords:
        check_keywords(where, keywords, [field.name for field in fields(cls)])
        return cls(**keywords)


@dataclass(frozen=True, eq=False)
class FitOptions:
    """The keywords of ``fit``, checked.

    ``membership`` and ``clusters`` are still the user's objects, since only the sample can check them.
    """

    estimation: EstimationOptions
    covariance: CovarianceOptions
    membership: Any = None
    clusters: Any = None
    n_jobs: int | None = None
    progress: bool | None = None


def warn_of_unstated_method(keywords: FitKeywords) -> None:
    """For a call that chooses the number of groups."""
    if isinstance(keywords.method, _Unstated):
        warn(
            "No method was named, so k-means chose the number of groups. It often finds groups that are not there. "
            "Use method='soft', or name method='kmeans' to keep this fit without the warning.",
            InferenceWarning,
        )


def read_fit_options(keywords: FitKeywords, regression: Regression) -> FitOptions:
    method = _method(keywords)
    regression.require(f"method={method!r}")
    weighting = _weighting(keywords.weighting, method)
    correction = choice("bias_correction", keywords.bias_correction, (None, "none", "jackknife"))
    estimation = EstimationOptions(
        method=method,
        n_starts=whole("n_starts", _or(keywords.n_starts, DEFAULT_STARTS)),
        max_iter=whole("max_iter", _or(keywords.max_iter, MAX_ITER)),
        seed=seed_value(keywords.seed),
        penalties=_penalties(keywords.penalty),
        weighting=weighting,
        jackknife=correction == "jackknife",
        regression=regression,
    )
    if method == "soft":  # its regression is the user's own, so a weighting belongs to its first step
        estimation = replace(estimation, weighting=None, sorting=weighting, corrects_lags=correction is None)
    covariance, clusters = read_covariance_options(keywords, estimation)
    if estimation.jackknife and method == "mixture":
        raise OptionError(
            f"The jackknife corrects least squares at fixed groups, so it does not go with method={method!r}. "
            "Use method='soft'."
        )
    membership = getattr(keywords, method) if ESTIMATORS[method].chosen_by == "keyword" else None
    return FitOptions(estimation, covariance, membership, clusters, covariance.n_jobs, covariance.progress)


def read_covariance_options(keywords: FitKeywords, estimation: EstimationOptions) -> tuple[CovarianceOptions, Any]:
    """The covariance's options, and the user's clusters."""
    cov_type = _cov_type(keywords.cov_type, estimation)
    keywords = _merge_cov_kwds(keywords)
    _refuse_foreign_keywords(keywords, "cov_type", cov_type, COVARIANCES)
    options = CovarianceOptions(
        cov_type=cov_type,
        debiased=flag("debiased", keywords.debiased),
        use_t=flag("use_t", _or(keywords.use_t, keywords.debiased)),
        kernel=choice("kernel", _or(keywords.kernel, "bartlett"), KERNELS),
        bandwidth=None if keywords.bandwidth is None else number("bandwidth", keywords.bandwidth, 0, include_low=True),
        n_boot=whole("n_boot", _or(keywords.n_boot, DEFAULT_DRAWS), 2),
        n_jobs=job_count(keywords.n_jobs),
        progress=None if keywords.progress is None else flag("progress", keywords.progress),
    )
    return options, keywords.clusters


def _or(value: Any, default: Any) -> Any:
    return default if value is None else value


def _method(keywords: FitKeywords) -> str:
    """The estimator that ``method=``, ``membership=`` or ``start=`` asks for."""
    method = choice(
        "method", keywords.method, [name for name, each in ESTIMATORS.items() if each.chosen_by == "method"]
    )
    by_keyword = [
        name for name, each in ESTIMATORS.items() if each.chosen_by == "keyword" and getattr(keywords, name) is not None
    ]
    requests = [f"{name}=" for name in by_keyword]
    if method != FitKeywords.method:
        requests.append(f"method={method!r}")
    if len(requests) > 1:
        raise OptionError(f"{' and '.join(requests)} each decide the groups. Give only one of them.")
    method = by_keyword[0] if by_keyword else method
    _refuse_foreign_keywords(keywords, "method", method, ESTIMATORS)
    return str(method)


def _weighting(name: Any, method: str) -> str | None:
    implied = ESTIMATORS[method].weighting
    if choice("weighting", name, WEIGHTINGS) is None:
        return implied
    if implied not in (None, name):
        raise OptionError(f"method={method!r} implies weighting={implied!r}. Leave weighting= out.")
    return str(name)


def _cov_type(name: Any, estimation: EstimationOptions) -> str:
    """An estimator with a likelihood takes its covariance from that, unless the bootstrap is asked for."""
    spellings = {key: key for key in COVARIANCES}
    spellings |= {alias: key for key, entry in COVARIANCES.items() for alias in entry.aliases}
    has_likelihood = estimation.reports_likelihood
    valid = [key for key, entry in COVARIANCES.items() if entry.resamples or entry.from_likelihood == has_likelihood]
    if has_likelihood and isinstance(name, _Unstated):
        return next(key for key in valid if COVARIANCES[key].from_likelihood)
    if str(name).lower() in ("hac", "hac-panel", "hac-groupsum", "nw-panel", "nw-groupsum", "driscoll-kraay"):
        raise OptionError(
            f"cov_type={name!r} is not valid. The default, 'clustered', allows for any serial correlation. "
            "cov_type='kernel' is Driscoll and Kraay's HAC, which also allows for shocks that units share. "
            f"Choose from {listing(valid, len(valid))}."
        )
    in_any_case = {spelling.lower(): key for spelling, key in spellings.items()}  # as statsmodels reads them
    cov_type = in_any_case.get(str(name).lower()) or spellings[choice("cov_type", name, spellings)]
    if cov_type not in valid:
        remedy = f"Leave cov_type= out. {OWN_COVARIANCE}" if has_likelihood else f"Choose from {listing(valid)}."
        raise OptionError(f"cov_type={name!r} does not go with method={estimation.method!r}. {remedy}")
    return cov_type


def _refuse_foreign_keywords(keywords: FitKeywords, option: str, chosen: str, registry: Mapping[str, Any]) -> None:
    """Refuse a keyword that only other entries of the registry take."""
    for entry in registry.values():
        for keyword in entry.keywords:
            if getattr(keywords, keyword) is not None and keyword not in registry[chosen].keywords:
                owners = " or ".join(repr(name) for name, other in registry.items() if keyword in other.keywords)
                raise OptionError(f"{keyword}= belongs to {option}={owners}, but this fit uses {chosen!r}.")


def _penalties(penalty: Any) -> tuple[float, ...]:
    if penalty is None:
        return PENALTY_GRID
    values = list(penalty) if isinstance(penalty, Iterable) and not isinstance(penalty, str) else [penalty]
    if not values:
        raise OptionError("penalty is empty. Give one positive number, or several to choose among.")
    return tuple(sorted({number("penalty", value, 0) for value in values}))


def _merge_cov_kwds(keywords: FitKeywords) -> FitKeywords:
    """Move the entries of ``cov_kwds`` to the keywords that they stand for."""
    entries = _or(keywords.cov_kwds, {})
    if not isinstance(entries, Mapping):
        raise OptionError(f"cov_kwds must be a dict, not {show(entries)}.")
    own_names = dict.fromkeys(keyword for entry in COVARIANCES.values() for keyword in entry.keywords)
    check_keywords("cov_kwds", entries, (*_STATSMODELS_KEYWORDS, *own_names, "debiased"))
    for spelling, value in entries.items():
        name = _STATSMODELS_KEYWORDS.get(spelling, str(spelling))
        present = getattr(keywords, name)
        if present is not getattr(FitKeywords, name) and present is not value:
            raise OptionError(f"{name}= and cov_kwds[{spelling!r}] set the same thing. Give only one.")
        keywords = replace(keywords, **{name: value})
    return keywords
