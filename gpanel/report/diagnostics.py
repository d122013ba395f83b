"""The module that :class:`Diagnostics` was released in. Programs may import it from here."""

from gpanel.diagnostics.report import Diagnostics

__all__ = ["Diagnostics"]
