"""A small decoder-only transformer in plain JAX, with 12 leaves a layer and 5 more."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax


class Sizes(NamedTuple):
    layers: int
    width: int
    batch: int
    length: int
    vocabulary: int = 256


def first_params(sizes: Sizes) -> dict[str, Any]:
    rng, width = np.random.default_rng(0), sizes.width

    def matrix(rows: int, columns: int) -> np.ndarray:
        return (rng.normal(size=(rows, columns)) / rows**0.5).astype(np.float32)

    def dense(inputs: int, outputs: int) -> dict[str, np.ndarray]:
        return {"kernel": matrix(inputs, outputs), "bias": np.zeros(outputs, np.float32)}

    def norm() -> dict[str, np.ndarray]:
        return {"scale": np.ones(width, np.float32), "bias": np.zeros(width, np.float32)}

    def layer() -> dict[str, Any]:
        attention = {"norm": norm(), "in": dense(width, 3 * width), "out": dense(width, width)}
        mlp = {"norm": norm(), "in": dense(width, 4 * width), "out": dense(4 * width, width)}
        return {"attention": attention, "mlp": mlp}

    tokens, places = matrix(sizes.vocabulary, width), matrix(sizes.length, width)
    params = {
        "embed": {"tokens": tokens, "places": places},
        "layers": [layer() for _ in range(sizes.layers)],
        "readout": {"norm": norm(), "kernel": matrix(width, sizes.vocabulary)},
    }
    return jax.device_put(params)


def some_tokens(sizes: Sizes) -> jax.Array:
    shape = (sizes.batch, sizes.length + 1)
    return jnp.asarray(np.random.default_rng(1).integers(sizes.vocabulary, size=shape), jnp.int32)


def loss(params: dict[str, Any], tokens: jax.Array) -> jax.Array:
    """The cross entropy of each next token."""
    hidden = params["embed"]["tokens"][tokens[:, :-1]] + params["embed"]["places"]
    for layer in params["layers"]:
        attention, mlp = layer["attention"], layer["mlp"]
        mixed = _attend(_dense(attention["in"], _normalize(attention["norm"], hidden)))
        hidden += _dense(attention["out"], mixed)
        active = jax.nn.gelu(_dense(mlp["in"], _normalize(mlp["norm"], hidden)))
        hidden += _dense(mlp["out"], active)
    logits = _normalize(params["readout"]["norm"], hidden) @ params["readout"]["kernel"]
    return optax.softmax_cross_entropy_with_integer_labels(logits, tokens[:, 1:]).mean()


def _dense(params: dict[str, jax.Array], x: jax.Array) -> jax.Array:
    return x @ params["kernel"] + params["bias"]


def _normalize(params: dict[str, jax.Array], x: jax.Array) -> jax.Array:
    return jax.nn.standardize(x) * params["scale"] + params["bias"]


def _attend(projected: jax.Array) -> jax.Array:
    batch, length, _ = projected.shape
    query, key, value = jnp.split(projected.reshape(batch, length, 12, -1), 3, axis=2)
    return jax.nn.dot_product_attention(query, key, value, is_causal=True).reshape(
        batch, length, -1
    )
