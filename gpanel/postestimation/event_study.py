"""The effect of each level of a categorical term, relative to its base."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gpanel.exceptions import OptionError, listing, show
from gpanel.fitting.panel_fits import PanelFit
from gpanel.fitting.state import PanelState
from gpanel.postestimation.derived import Derived


@dataclass(frozen=True, eq=False)
class EventStudy:
    """Levels × groups, or one column for a common term. A ``base`` level is 0 by construction.

    ``axis`` names the variable that has the levels.
    """

    axis: str
    effects: pd.DataFrame
    margins: pd.DataFrame
    base: pd.Index
    is_common: bool


def event_study(state: PanelState, term: Any, alpha: float) -> EventStudy:
    fit = state.fit
    metadata = fit.metadata
    name, places = _find(fit, term)
    parts = [dict(metadata.recipe.columns[place].parts) for place in places]
    categorical = [code for code in parts[0] if code in metadata.recipe.levels]
    axis = max(categorical, key=lambda code: len(metadata.recipe.levels[code]))
    others = [{code: pick for code, pick in each.items() if code != axis} for each in parts]
    if any(axis not in each for each in parts) or any(each != others[0] for each in others):
        raise OptionError(f"The term {name} has several effects for each level of {axis}, so it fits no one axis.")
    levels = metadata.recipe.levels[axis]
    on_regressors = np.zeros((len(levels), len(fit.kept)))
    on_regressors[:, places] = np.transpose([each[axis] for each in parts])
    # A column that was dropped as collinear has the coefficient 0, and so is a second base.
    jacobian = on_regressors[:, metadata.columns.terms(fit.n_groups)][:, fit.shown]
    is_common = places[0] >= metadata.n_slopes
    owners = np.arange(len(fit.names)) // max(len(fit.slope_terms), 1)
    effects, margins = {}, {}
    for group, label in enumerate(["all"] if is_common else fit.groups):
        own = jacobian * (is_common | (owners == group))
        values = np.where((own != 0) @ np.isnan(fit.params), np.nan, own @ np.nan_to_num(fit.params))
        frame = Derived.from_jacobian(state, levels, values, own).frame(alpha)
        effects[label] = frame["estimate"]
        margins[label] = frame["upper"] - frame["estimate"]
    variable = re.sub(r"^C\((\w+)\s*[,)].*", r"\1", axis)
    return EventStudy(variable, pd.DataFrame(effects), pd.DataFrame(margins), levels[~jacobian.any(axis=1)], is_common)


def _find(fit: PanelFit, term: Any) -> tuple[str, list[int]]:
    """The categorical term of this name, or the only one that reads this variable; and its columns' places."""
    recipe = fit.metadata.recipe
    terms: dict[str, list[int]] = {}
    for place, column in enumerate(recipe.columns):
        if any(code in recipe.levels for code, _ in column.parts):
            terms.setdefault(column.term_name, []).append(place)
    wanted = str(term).replace(" ", "")
    named = [name for name in terms if name.replace(" ", "") == wanted]
    found = named or [name for name in terms if re.search(rf"(?<!\w){re.escape(str(term))}(?!\w)", name)]
    if len(found) != 1:
        raise OptionError(
            f"plot_event_study() needs one categorical term, such as C(event, Treatment(-1)), and {show(term)} names "
            f"{len(found) or 'none'}. The model's are: {listing(found or terms) or 'none'}."
        )
    return found[0], terms[found[0]]
