"""The module that :class:`SearchReport` was released in. Programs may import it from here."""

from gpanel.grouping.kmeans.driver import SearchReport

__all__ = ["SearchReport"]
