"""``save`` and ``load``."""

from __future__ import annotations

import os
import zipfile
from collections.abc import Callable
from typing import IO, Any, NamedTuple

from gpanel._version import __version__
from gpanel.exceptions import FileFormatError
from gpanel.fitting.base import BaseState
from gpanel.storage.archive import read_document, read_header, replacing, write_archive
from gpanel.storage.migrations import upgrade
from gpanel.storage.model_schemas import (
    read_glm,
    read_grouped_estimates,
    read_linear,
    write_estimates,
    write_glm,
    write_linear,
)
from gpanel.storage.schema import FORMAT_NAME, FORMAT_VERSION, Entry, write_inference

# A file's kind is the name of its model's class. Each has functions that write and read its own part.
_KINDS: dict[str, tuple[Callable[[Any], Entry], Callable[[Entry], BaseState]]] = {
    "GroupedPanelOLS": (write_linear, read_linear),
    "GroupedPanelGLM": (write_glm, read_glm),
    "GroupedEstimates": (write_estimates, read_grouped_estimates),
}


class Saved(NamedTuple):
    """What a file holds: its kind, the state, and the number of groups that the model asked for."""

    kind: str
    state: BaseState
    n_groups: int | None


def save(saved: Saved, target: str | os.PathLike[str] | IO[bytes]) -> None:
    write, _ = _KINDS[saved.kind]
    header = {"format": FORMAT_NAME, "version": FORMAT_VERSION, "written_by": __version__, "kind": saved.kind}
    document = {**header, "n_groups": saved.n_groups, **write(saved.state), **write_inference(saved.state)}
    if isinstance(target, str | os.PathLike):
        with replacing(target) as stream:
            write_archive(stream, document)
    else:
        write_archive(target, document)


def load(path: str | os.PathLike[str] | IO[bytes]) -> Saved:
    if isinstance(path, str | os.PathLike):
        with open(os.path.expanduser(path), "rb") as stream:
            return _load(stream, os.fspath(path))
    return _load(path, "The file")


def _load(stream: IO[bytes], name: str) -> Saved:
    try:
        with zipfile.ZipFile(stream) as archive:
            header = read_header(archive)
            if header["format"] != FORMAT_NAME:
                raise ValueError(f"its format is {header['format']!r}")
            if header["version"] > FORMAT_VERSION:
                raise FileFormatError(
                    f"{name} has format version {header['version']}, which is newer than gpanel {__version__} "
                    f"reads (up to {FORMAT_VERSION}). Upgrade gpanel."
                )
            document = upgrade(read_document(archive), FORMAT_VERSION)
            _, read = _KINDS[document["kind"]]
            return Saved(document["kind"], read(document), document["n_groups"])
    except (FileFormatError, MemoryError):
        raise
    except Exception as error:
        # Damage can surface anywhere, from the ZIP directory to one label.
        raise FileFormatError(
            f"{name} is truncated or damaged, or is not a saved gpanel result ({type(error).__name__}: {error})."
        ) from error
