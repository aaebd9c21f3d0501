"""Finding the network's weights, checking that they are the right ones, and loading them."""

import hashlib
import os
from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module

import numpy as np

from rfpca_cli.errors import RfpcaError, describe, install_hint
from rfpca_cli.network.transformer import LAYERS, PATCH, Transformer

# MERGED network.published
# Which network is used, and where its makers publish it.

NAME = "facebook/dinov2-small"
FILE = "model.safetensors"
# A fixed revision, so that the weights of every model can still be had if the makers publish others.
REVISION = "ed25f3a31f01632728cabb09d1542f84ab7b0056"
SHA256 = "ae1e99fcefd534ed978cdeb8326f08030c96e28b7a81ffcbc98a857c84d14be1"
MEGABYTES = 88
WHERE_FROM = f"Get https://huggingface.co/{NAME}/resolve/main/{FILE} on any machine, and give its path with --network."


# MERGED network.weights


@dataclass(frozen=True)
class LoadedNetwork:
    sha256: str
    transformer: Transformer


def check_installed() -> None:
    try:
        for module in ("huggingface_hub", "safetensors"):
            import_module(module)
    except ImportError:
        raise RfpcaError("the pretrained network needs further packages", install_hint("pretrained")) from None


def weights_file(path: str) -> str:
    """--network may name the file's folder."""
    return os.path.join(path, FILE) if os.path.isdir(path) else path


def load_network(path: str | None, wanted: str | None, download: Callable[[], Callable[[int], None]]) -> LoadedNetwork:
    """From `path`, or else the published weights.

    `wanted` is the SHA-256 that a model asks for. `download` is called if one starts, and gives its progress function.
    """
    check_installed()
    if path is None:
        if wanted not in (None, SHA256):
            raise RfpcaError(
                f"the model was not fitted with the published weights of {NAME}, but with SHA-256 {wanted}",
                "Give the file that it was fitted with, as --network PATH.",
            )
        path = _published(download)
        if (sha256 := _sha256(path)) != SHA256:
            raise RfpcaError(
                f"the downloaded network {os.path.realpath(path)} is damaged: its SHA-256 is not the published one",
                "Delete that file and run again, or give a sound copy with --network.",
            )
    else:
        path = weights_file(path)
        if wanted not in (None, sha256 := _sha256(path)):
            raise RfpcaError(
                f"{path} holds other weights than the model was fitted with: its SHA-256 is {sha256}, not {wanted}",
                WHERE_FROM if wanted == SHA256 else "Give --network the file that the model was fitted with.",
            )
    return LoadedNetwork(sha256, _transformer(path))


def _published(download: Callable[[], Callable[[int], None]]) -> str:

    from rfpca_cli.network.download import cached_weights, download_weights

    return cached_weights() or download_weights(download())


def _sha256(path: str) -> str:
    try:
        with open(path, "rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise RfpcaError(f"cannot read the network {path}: {describe(error)}", WHERE_FROM) from None


def _transformer(path: str) -> Transformer:
    from safetensors import safe_open

    def tensor(name: str) -> np.ndarray:
        # The file is mapped into memory while it is open, so keeping it open would count the weights twice.
        with safe_open(path, "numpy") as file:
            values = np.asarray(file.get_tensor(name), np.float32)
        if name.endswith(".weight") and not values.any():
            raise ValueError(f"{name} is all zeros, as in a file that was only partly copied")
        return values

    try:
        with np.errstate(all="ignore"):
            transformer = Transformer(tensor)
            if not np.isfinite(transformer(np.zeros((3, PATCH, PATCH), np.float32), [LAYERS])).all():
                raise ValueError("some are not finite")
    except MemoryError:
        raise
    except Exception as error:  # safetensors' own for another format, and NumPy's for another network
        raise RfpcaError(f"{path} does not hold the weights of {NAME}: {describe(error)}", WHERE_FROM) from None
    return transformer
