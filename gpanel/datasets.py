"""Example panels, as DataFrames in long form. None needs the network."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd

from gpanel.report.us_states import STATES

__all__ = ["counties", "fertility", "french", "munnell", "okun"]


def munnell() -> pd.DataFrame:
    """Output and capital of 48 US states, 1970 to 1986 (Munnell 1990), from linearmodels' copy.

    Returns
    -------
    DataFrame
        The keys ``STATE`` (or ``ST_ABB``) and ``YR``; gross state product ``GSP``; public capital
        ``P_CAP`` and its parts ``HWY``, ``WATER`` and ``UTIL``; private capital ``PC``; employment
        ``EMP``; and the unemployment rate ``UNEMP``.

    Examples
    --------
    >>> from gpanel import datasets
    >>> datasets.munnell().shape
    (816, 11)
    """
    from linearmodels.datasets import munnell as source

    data = source.load()
    # The copy cuts names off after eleven characters.
    return data.assign(STATE=data["ST_ABB"].map({state.postal: state.name for state in STATES}))


def okun() -> pd.DataFrame:
    """Unemployment and growth in 48 US states, 1971 to 1986, computed from :func:`munnell`.

    Returns
    -------
    DataFrame
        Indexed by ``state`` and ``year``. It has the ``unemployment`` rate and its ``change`` from the year before, in
        points; the ``growth`` of gross state product, in percent; and private ``capital`` per worker, in thousands of
        dollars.

    Examples
    --------
    >>> from gpanel import datasets
    >>> datasets.okun().loc[("Ohio", 1982)].round(1).to_dict()
    {'unemployment': 13.0, 'change': 3.4, 'growth': -5.5, 'capital': 32.4}
    """
    data = munnell().set_index(["STATE", "YR"]).rename_axis(["state", "year"]).sort_index()
    columns = {
        "unemployment": data["UNEMP"],
        "change": data["UNEMP"].groupby("state").diff(),
        "growth": 100 * np.log(data["GSP"]).groupby("state").diff(),
        "capital": data["PC"] / data["EMP"],
    }
    return pd.DataFrame(columns).dropna()


def french() -> pd.DataFrame:
    """Monthly returns of 30 US stock portfolios, 1949 to March 2017, from linearmodels' copy.

    The source is Kenneth French's data library. Twelve portfolios are industries, nine are sorted by
    size and value (``S1V5`` is small firms of high value) and nine by size and momentum (``S5M1``).

    Returns
    -------
    DataFrame
        The keys ``portfolio`` and ``month``; the return over the risk-free rate, ``excess``; and the
        factors ``market``, ``size``, ``value`` and ``momentum``. All are in percent.

    Examples
    --------
    >>> from gpanel import datasets
    >>> datasets.french().shape
    (24570, 7)
    """
    from linearmodels.datasets import french as source

    factors = {"MktRF": "market", "SMB": "size", "HML": "value", "Mom": "momentum"}
    wide = source.load().rename(columns={"dates": "month", **factors})
    long = wide.melt(["month", "RF", *factors.values()], var_name="portfolio", value_name="excess")
    long["excess"] -= long["RF"]
    returns = ["excess", *factors.values()]
    long[returns] *= 100
    return long[["portfolio", "month", *returns]]


def fertility() -> pd.DataFrame:
    """Births per woman in 206 countries, every fifth year from 1960 to 2010, from statsmodels' copy.

    The source is the World Bank's World Development Indicators. A few countries lack some years, and four
    of the "countries" are aggregates: Latin America and the Caribbean, the OECD, and two sets of small states.

    Returns
    -------
    DataFrame
        The keys ``country`` and ``year``, and the total ``fertility`` rate.

    Examples
    --------
    >>> from gpanel import datasets
    >>> datasets.fertility()["country"].nunique()
    206
    """
    from statsmodels.datasets import fertility as source

    wide = source.load_pandas().data.rename(columns={"Country Name": "country"})
    long = wide.melt("country", [str(year) for year in range(1960, 2011, 5)], "year", "fertility")
    return long.dropna().astype({"year": int}).sort_values(["country", "year"], ignore_index=True)


def counties() -> pd.DataFrame:
    """A simulated panel of counties in the US states and the District of Columbia, with four groups of states.

    No number in it was measured: it only has the shape of a minimum-wage study.

    Returns
    -------
    DataFrame
        The keys ``state``, ``county`` and ``quarter``; the logs ``lemp``, ``lmw``, ``lpop`` and
        ``lemp_total``; and each state's ``true_group``.

    Examples
    --------
    >>> from gpanel import datasets
    >>> datasets.counties()["state"].nunique()
    51
    """
    here = Path(__file__).parent
    # A wheel holds the file inside the package; a checkout holds it beside the package.
    folder = here / "_data" if (here / "_data").is_dir() else here.parent / "datasets"
    return pd.read_csv(folder / "counties.csv")
