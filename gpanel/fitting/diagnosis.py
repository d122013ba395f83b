"""The module that :class:`HomogeneityTest` was released in. Programs may import it from here."""

from gpanel.diagnostics.findings import HomogeneityTest

__all__ = ["HomogeneityTest"]
