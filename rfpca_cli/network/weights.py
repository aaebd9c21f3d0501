"""Finding the network's weights, checking that they are the right ones, and loading them."""

import hashlib
import os
from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module

import numpy as np

from rfpca_cli.arrays import Floats
from rfpca_cli.errors import RfpcaError, describe, install_hint
from rfpca_cli.network.transformer import LAYERS, PATCH, Transformer

NAME = "facebook/dinov2-small"
FILE = "model.safetensors"
# A fixed revision, so that the weights of every model can still be had if the makers publish others.
REVISION = "ed25f3a31f01632728cabb09d1542f84ab7b0056"
SHA256 = "ae1e99fcefd534ed978cdeb8326f08030c96e28b7a81ffcbc98a857c84d14be1"
MEGABYTES = 88
WHERE_FROM = f"Get https://huggingface.co/{NAME}/resolve/main/{FILE} on any machine, and give its path with --network."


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
    """The file that --network means. It may name the file's folder."""
    return os.path.join(path, FILE) if os.path.isdir(path) else path


def load_network(path: str | None, wanted: str | None, on_download: Callable[[], object]) -> LoadedNetwork:
    """Load the weights at `path`, or else the published ones. `wanted` is the SHA-256 that a model asks for."""
    check_installed()
    published = path is None
    if published and wanted not in (None, SHA256):
        raise RfpcaError(
            f"the model was not fitted with the published weights of {NAME}, but with SHA-256 {wanted}",
            "Give the file that it was fitted with, as --network PATH.",
        )
    path = published_weights(on_download) if path is None else weights_file(path)
    try:
        with open(path, "rb") as file:
            sha256 = hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise RfpcaError(f"cannot read the network {path}: {describe(error)}", WHERE_FROM) from None
    if published and sha256 != SHA256:
        raise RfpcaError(
            f"the downloaded network {os.path.realpath(path)} is damaged: its SHA-256 is not the published one",
            "Delete that file and run again, or give a sound copy with --network.",
        )
    if wanted not in (None, sha256):
        raise RfpcaError(
            f"{path} holds other weights than the model was fitted with: its SHA-256 is {sha256}, not {wanted}",
            WHERE_FROM if wanted == SHA256 else "Give --network the file that the model was fitted with.",
        )
    return LoadedNetwork(sha256, _transformer(path))


def published_weights(on_download: Callable[[], object]) -> str:
    """The path of the published weights in Hugging Face's cache. If they are not there, they are downloaded."""
    from huggingface_hub import constants, hf_hub_download, try_to_load_from_cache

    cached = try_to_load_from_cache(NAME, FILE, revision=REVISION)
    if isinstance(cached, str):
        return cached
    on_download()
    try:
        return hf_hub_download(NAME, FILE, revision=REVISION, token=False)  # an expired token would be refused
    except Exception as error:  # the hub's client raises those of whichever HTTP library it uses
        cause = "HF_HUB_OFFLINE is set" if constants.HF_HUB_OFFLINE else describe(error.__cause__ or error)
        failure = f"cannot download the network {NAME} to {constants.HF_HUB_CACHE}: {cause}"
        raise RfpcaError(failure, WHERE_FROM) from None


def _transformer(path: str) -> Transformer:
    from safetensors import safe_open

    def tensor(name: str) -> Floats:
        # The file is mapped into memory while it is open, so keeping it open would count the weights twice.
        with safe_open(path, "numpy") as file:
            values = np.asarray(file.get_tensor(name), np.float32)
        if name.endswith(".weight") and not values.any():
            raise ValueError(f"{name} is all zeros, as in a file that was only partly copied")
        return values

    try:
        with np.errstate(all="ignore"):
            transformer = Transformer(tensor)
            blank = np.zeros((3, PATCH, PATCH), np.float32)
            if not np.isfinite(transformer(blank, [LAYERS])).all():
                raise ValueError("some are not finite")
    except MemoryError:
        raise
    except Exception as error:  # safetensors' own for another format, and NumPy's for another network
        raise RfpcaError(f"{path} does not hold the weights of {NAME}: {describe(error)}", WHERE_FROM) from None
    return transformer
