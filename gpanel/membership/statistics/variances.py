"""The variances that studentise the moments. A new one is a function and an entry in ``VARIANCES``."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from gpanel.limits import MAX_CELLS, check_limit
from gpanel.membership.statistics.long_run import long_run_evidence
from gpanel.membership.statistics.moments import FitToTest, VarianceOptions
from gpanel.units.evidence import Evidence


@dataclass(frozen=True)
class Variance:
    """An entry of ``VARIANCES``.

    Attributes
    ----------
    label
        Its name in summaries.
    takes_bandwidth
        Whether it allows for serial correlation.
    from_noise_alone
        Whether it rests on each unit's own regression, and not on the paper's Ξ. Such a variance gives no
        correlations and no unit selection, and cannot serve group-specific effects.
    note
        What a reader of the summary must know about it.
    """

    label: str
    evidence: Callable[[FitToTest, VarianceOptions], Evidence]
    takes_bandwidth: bool = True
    from_noise_alone: bool = False
    note: str = ""


def _long_run(fit: FitToTest, options: VarianceOptions) -> Evidence:
    fit = fit.take(options.units)
    if options.epsilon is not None:
        check_limit(
            fit.panel.n_units * fit.n_groups * (fit.n_groups - 1) ** 2,
            MAX_CELLS,
            "The size of the moments' correlation matrices, units × G × (G − 1)²,",
            "Use critical_values='sns', or fewer units.",
        )
    return Evidence.join(
        fit.map_blocks(lambda moments, _: long_run_evidence(moments, options.lags, options.epsilon, options.nearest))
    )


def _adjusted(fit: FitToTest, options: VarianceOptions) -> Evidence:
    check_limit(
        fit.panel.n_units * fit.n_groups**2 * (fit.panel.n_slopes + 3),
        MAX_CELLS,
        "The size of the adjusted moments, units × G² × (p + 3),",
        "Use fewer groups, or variance='hac'.",
    )
    # The error in the slopes comes from all units, so the subset is taken last.
    evidence = fit.adjusted_evidence(options)
    return evidence if options.units is None else evidence.take(options.units)


VARIANCES: dict[str, Variance] = {
    "hac": Variance("HAC", _long_run),
    # Section 5.2, equation (8): the kernel keeps lag 0 alone.
    "robust": Variance("robust", _long_run, takes_bandwidth=False),
    "adjusted": Variance(
        "adjusted",
        _adjusted,
        from_noise_alone=True,
        note="The adjusted variance goes beyond Dzemski and Okui's paper. Their theorems do not cover it; the "
        "evidence for it is simulation, with real and simulated noise.",
    ),
}
