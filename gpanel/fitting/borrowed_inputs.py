"""What ``fit(membership=res)`` needs of the other fit, of this model and of its options."""

from __future__ import annotations

from gpanel._typing import Ints
from gpanel.exceptions import OptionError, listing, show
from gpanel.fitting.base import BaseFit
from gpanel.fitting.fit_options import FitOptions
from gpanel.fitting.panel_fits import PanelFit
from gpanel.intake.metadata import ModelMetadata
from gpanel.mixture.fit import MixtureFit

AS_KNOWN = "To take its groups as known, pass membership=res.membership."

_CALL = "fit(membership=res)"


def borrowed_mixture(
    source: BaseFit, metadata: ModelMetadata, options: FitOptions, n_groups: int | None
) -> tuple[MixtureFit, Ints]:
    """The other fit's mixture, and the places of this model's units in it."""
    if source.n_groups == 1:
        raise OptionError(f"{_CALL} needs a fit with several groups. For one, build the model with n_groups=1.")
    if source.mixture is None:
        raise OptionError(f"{_CALL} needs a fit with probabilities, as from method='soft'. {AS_KNOWN}")
    if n_groups not in (None, source.n_groups):
        raise OptionError(f"The other fit has {source.n_groups} groups, but the model has n_groups={n_groups}.")
    if not metadata.n_slopes:
        raise OptionError(f"{_CALL} needs a group-specific term. {AS_KNOWN}")
    estimation = options.estimation
    unsupported = {
        "GroupTimeEffects": metadata.effects.group_specific,
        "instruments": bool(metadata.endogenous),
        "weighting=": estimation.weighting is not None,
        "the jackknife": estimation.jackknife,
        "another cov_type": options.covariance.cov_type != "clustered",
        "clusters=": options.clusters is not None,
    }
    if name := next((name for name, is_used in unsupported.items() if is_used), None):
        raise OptionError(f"{_CALL} is least squares, clustered by unit, and does not go with {name}. {AS_KNOWN}")
    if isinstance(source, PanelFit) and source.metadata.nested and source.metadata.entities.name == metadata.units.name:
        raise OptionError(f"The other fit groups by {show(source.units.name)}. Give this model the same unit=.")
    places = source.units.get_indexer(metadata.units)
    if (places < 0).any():
        raise OptionError(
            f"The other fit, whose units are {show(source.units.name)}, has no probabilities for "
            f"{listing(metadata.units[places < 0])}. Leave those units out."
        )
    return source.require_units(_CALL), places
