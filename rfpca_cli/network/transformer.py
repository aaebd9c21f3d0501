"""The forward pass of DINOv2 (Oquab et al., 2023), a vision transformer, in NumPy.

A picture is cut into square patches. Each becomes a token: a vector that every layer updates from all the tokens.
A benchmark checks the result against the transformers library.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from rfpca_cli.arrays import Floats
from rfpca_cli.options import Shape

PATCH = 14  # pixels a side
WIDTH = 384  # of a token
HEADS = 6
LAYERS = 12
NORM_EPSILON = 1e-6
# NumPy has no erf. GELU(x) is x / (1 + exp(−x · p(x²))) to within 3e-6, where p has these coefficients, highest first.
GELU_POLYNOMIAL = (2.23832193e-06, -6.11646205e-05, -0.000249710853, 0.0729375645, 1.59565627)
SAFE_TOTAL = 1e25  # far from float32's limits
GELU_ROWS = 32  # so that its work arrays stay in cache

Tensors = Callable[[str], Floats]  # gives an array by its name in the published file


@dataclass(frozen=True)
class Linear:
    weight: Floats  # (inputs, outputs)
    bias: Floats

    @classmethod
    def named(cls, tensors: Tensors, *names: str) -> "Linear":
        """Read a linear layer. With several names, their outputs lie side by side."""
        weight, bias = (np.concatenate([tensors(f"{name}.{part}") for name in names]) for part in ("weight", "bias"))
        return cls(np.ascontiguousarray(weight.reshape(len(weight), -1).T), bias)

    def after(self, gain: Floats, shift: Floats) -> "Linear":
        """The same map with `gain · x + shift` applied first."""
        return Linear(gain[:, None] * self.weight, self.bias + shift @ self.weight)

    def scaled(self, gain: Floats) -> "Linear":
        return Linear(self.weight * gain, self.bias * gain)

    def __call__(self, tokens: Floats) -> Floats:
        result = tokens @ self.weight
        result += self.bias
        return result


@dataclass(frozen=True)
class Layer:
    """One encoder layer. Each fixed gain and shift is folded into the next matrix, to save a sweep over the tokens."""

    query_key_value: Linear
    attention_output: Linear
    mlp_input: Linear
    mlp_output: Linear

    @classmethod
    def numbered(cls, tensors: Tensors, number: int) -> "Layer":
        def own(name: str) -> Floats:
            return tensors(f"encoder.layer.{number}.{name}")

        fused = Linear.named(own, *(f"attention.attention.{part}" for part in ("query", "key", "value")))
        query_gain = np.repeat(np.array([1 / math.sqrt(WIDTH // HEADS), 1, 1], np.float32), WIDTH)
        return cls(
            query_key_value=fused.after(own("norm1.weight"), own("norm1.bias")).scaled(query_gain),
            attention_output=Linear.named(own, "attention.output.dense").scaled(own("layer_scale1.lambda1")),
            mlp_input=Linear.named(own, "mlp.fc1").after(own("norm2.weight"), own("norm2.bias")),
            mlp_output=Linear.named(own, "mlp.fc2").scaled(own("layer_scale2.lambda1")),
        )

    def update(self, tokens: Floats) -> None:
        tokens += self.attention_output(_attention(self.query_key_value(_layer_norm(tokens))))
        tokens += self.mlp_output(_gelu(self.mlp_input(_layer_norm(tokens))))


class Transformer:
    def __init__(self, tensors: Tensors) -> None:
        self._embed = Linear.named(tensors, "embeddings.patch_embeddings.projection")
        positions = tensors("embeddings.position_embeddings")[0]
        self._class_token = tensors("embeddings.cls_token")[0] + positions[:1]
        side = math.isqrt(len(positions) - 1)
        self._positions = positions[1:].reshape(side, side, WIDTH)
        self._layers = [Layer.numbered(tensors, number) for number in range(LAYERS)]

    def __call__(self, picture: Floats, layers: Sequence[int]) -> Floats:
        """The patches' tokens, row by row, after each of the ascending `layers`, as (patches, layers, WIDTH).

        `picture` is (3, rows, cols) in float32, with sides that are multiples of PATCH. Layers count from 1.
        """
        rows, cols = picture.shape[1] // PATCH, picture.shape[2] // PATCH
        patches = picture.reshape(3, rows, PATCH, cols, PATCH).transpose(1, 3, 0, 2, 4).reshape(rows * cols, -1)
        tokens = np.concatenate([self._class_token, self._embed(patches) + self._positions_on((rows, cols))])
        kept = []
        for number, layer in enumerate(self._layers[: layers[-1]], 1):
            layer.update(tokens)
            if number in layers:
                kept.append(tokens[1:].copy())
        return np.stack(kept, axis=1)

    def _positions_on(self, grid: Shape) -> Floats:
        """The position embeddings, interpolated to this grid of patches."""
        side = len(self._positions)
        down = (cubic_weights(side, grid[0]) @ self._positions.reshape(side, -1)).reshape(-1, side, WIDTH)
        return (cubic_weights(side, grid[1]) @ down).reshape(-1, WIDTH)


def cubic_weights(length: int, new_length: int) -> Floats:
    """The matrix (new_length, length) of Keys' cubic interpolation, as in PyTorch: a = −0.75, and the ends repeat."""
    centres = (np.arange(new_length) + 0.5) * length / new_length - 0.5
    taps = np.floor(centres)[:, None] + np.arange(-1, 3)
    offset = np.abs(taps - centres[:, None])
    inner = (1.25 * offset - 2.25) * offset**2 + 1
    outer = -0.75 * (((offset - 5) * offset + 8) * offset - 4)
    sources = np.clip(taps, 0, length - 1).astype(int)
    weights = np.zeros((new_length, length), np.float32)
    np.add.at(weights, (np.arange(new_length)[:, None], sources), np.where(offset <= 1, inner, outer))
    return weights


def _layer_norm(tokens: Floats) -> Floats:
    centred = tokens - (tokens @ np.full(WIDTH, 1 / WIDTH, np.float32))[:, None]
    centred *= (1 / np.sqrt(np.vecdot(centred, centred) / WIDTH + NORM_EPSILON))[:, None]
    return centred


def _attention(projected: Floats) -> Floats:
    count = len(projected)
    mixed = np.empty((count, HEADS, WIDTH // HEADS), np.float32)
    ones = np.ones(count, np.float32)
    by_head = projected.reshape(count, 3, HEADS, -1).transpose(2, 1, 0, 3)
    for head, (queries, keys, values) in enumerate(by_head):
        weights = queries @ keys.T
        with np.errstate(over="ignore"):
            totals = np.exp(weights, out=weights) @ ones
        # Softmax usually takes each row's highest value off first. That costs two sweeps, and is rarely needed.
        if not 1 / SAFE_TOTAL < totals.min() <= totals.max() < SAFE_TOTAL:
            weights = queries @ keys.T
            totals = np.exp(weights - weights.max(axis=1, keepdims=True), out=weights) @ ones
        np.divide(weights @ values, totals[:, None], out=mixed[:, head])
    return mixed.reshape(count, WIDTH)


def _gelu(values: Floats) -> Floats:
    """Apply the GELU activation in place."""
    with np.errstate(over="ignore"):  # an infinite denominator gives the right answer, 0
        for start in range(0, len(values), GELU_ROWS):
            some = values[start : start + GELU_ROWS]
            squares = some * some
            exponent = squares * -GELU_POLYNOMIAL[0]
            for coefficient in GELU_POLYNOMIAL[1:-1]:
                exponent -= coefficient
                exponent *= squares
            exponent -= GELU_POLYNOMIAL[-1]
            exponent *= some
            np.exp(exponent, out=exponent)
            exponent += 1
            some /= exponent
    return values
