"""Draw docs/figures/idea.png, a sketch of three ways in which slopes can vary.

python docs/scripts/idea.py
"""

from __future__ import annotations

import matplotlib.pyplot as plt
import numpy as np
from manual import DOCS
from scipy import stats

from gpanel.report.canvas import BLUE, VERMILION, open_frame


def main() -> None:
    figure, (one, groups, spread) = plt.subplots(1, 3, figsize=(8, 2), sharex=True, sharey=True, layout="constrained")
    one.vlines(0, 0, 1, BLUE, linewidth=4)
    groups.vlines([-1, 1], 0, [0.7, 0.3], [BLUE, VERMILION], linewidth=4)
    slopes = np.linspace(-2, 2, 200)
    spread.fill_between(slopes, stats.norm.pdf(slopes, scale=0.7), color=BLUE)
    for ax, title in zip((one, groups, spread), ("One slope", "Two groups", "A spread"), strict=True):
        ax.set(title=title, xlabel="True slope", xticks=[], yticks=[], ylim=(0, 1.05))
        open_frame(ax)
    one.set_ylabel("Share of units")
    figure.savefig(DOCS / "figures" / "idea.png", dpi=110)


if __name__ == "__main__":
    main()
