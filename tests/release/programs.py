"""Programs written against the first release, with its public names alone. Never edit one."""

import contextlib
import importlib
import inspect
import io
import re

import jax
import jax.numpy as jnp
import numpy as np
import optax

import sbmd_jax as sbmd
from sbmd_jax import extensions, geometry, penalties
from sbmd_jax.cli import main

NUM_STEPS = 300
MODULES = [
    "", ".geometry", ".penalties", ".extensions", ".models", ".data", ".methods.schedules",
    ".models.solver",
]  # fmt: skip


def gradient(x, i, noise):
    return x[i] - 0.25 + noise


def noise(key):
    return jax.random.uniform(key, (2,), minval=-1.0)


def objective(x):
    return ((x - 0.25) ** 2).sum() / 2


def loss(x, noise):
    return objective(x) + (x * noise).sum()


def bowl(shape=None, **options):
    constants = sbmd.Constants(
        M=[3.5, 4.0, 5.0], L=[1.0, 2.0, 1.5], mu=1.0, sigma=1.0, light_tails=True
    )
    return sbmd.Problem(
        sbmd.Blocks(shape or geometry.Box(-1.0, 1.0), 3, 2),
        block_grad=gradient,
        sample=noise,
        objective=objective,
        optimum=0.0,
        constants=constants,
        **options,
    )


def mixed():
    layout = {
        "a": sbmd.Slices(geometry.Entropy()),
        "b": sbmd.Groups(geometry.Euclidean(), [[0, 2], [1]], penalty=penalties.L1(0.1)),
    }
    return sbmd.Problem(
        sbmd.Blocks.from_tree({"a": jnp.zeros((2, 3)), "b": jnp.zeros(3)}, layout),
        loss=lambda x, noise: ((x["a"] * x["b"] - jnp.eye(2, 3) - noise) ** 2).sum(),
        sample=jax.random.normal,
    )


def lasso():
    X = np.cos(np.arange(60.0) ** 2).reshape(12, 5) + 0.5
    return sbmd.models.lasso(X, X @ [1, 0, -2, 0, 0] + 3, l1=0.05)


def falling(count):
    return 0.2 / (1 + count / 50)


METHODS = {
    "nonsmooth": lambda: sbmd.nonsmooth(bowl()),
    "per_block": lambda: sbmd.nonsmooth(bowl(), rule="per_block", batch_size=3),
    "adagrad": lambda: sbmd.nonsmooth(bowl(), rule="adagrad", order="shuffled"),
    "strongly_convex": lambda: sbmd.strongly_convex(bowl(geometry.Entropy(floor=0.01))),
    "composite": lambda: sbmd.composite(lasso(), rule="per_block"),
    "mixed": lambda: sbmd.composite(mixed(), stepsize=0.02),
    "strongly_convex_composite": lambda: sbmd.strongly_convex_composite(
        bowl(penalty=penalties.L1(0.1)), stepsize=falling
    ),
    "nonconvex": lambda: sbmd.nonconvex(bowl(), stepsize=falling, probabilities=[0.5, 0.3, 0.2]),
    "with_gap": lambda: extensions.with_gap(sbmd.strongly_convex(bowl(), stepsize=0.1), loss),
    "composite_restarts": lambda: extensions.composite_restarts(bowl(), batch_size=16),
    "domain_shrinking": lambda: extensions.domain_shrinking(bowl(), 0.1, 0.1),
    "two_phase": lambda: extensions.two_phase(bowl(), 0.4, 0.5),
    "from_optax": lambda: sbmd.from_optax(optax.adam(0.05), bowl(), averaging="linear"),
}

OPTIMIZERS = {
    "entropy": lambda: sbmd.block_mirror_descent(
        0.1, sbmd.Slices(geometry.Entropy()), key=3, order="shuffled"
    ),
    "schedule": lambda: sbmd.block_mirror_descent(
        sbmd.schedules.composite(2, 20, L=1.0, sigma=1.0),
        sbmd.Slices(geometry.Box(0.0, 1.0)),
        key=3,
        penalty=penalties.L1(0.1),
    ),
}


def train(optimizer, params=None, state=None):
    """The parameters and the state after ten more updates."""
    params = jnp.array([[0.5, 0.5], [0.9, 0.1]]) if params is None else params
    state = optimizer.init(params) if state is None else state
    for _ in range(10):
        updates, state = optimizer.update(params - jnp.array([0.2, 0.8]), state, params)
        params = optax.apply_updates(params, updates)
    return params, state


def study(num_seeds, **options):
    return sbmd.study(METHODS["nonsmooth"](), jax.random.key(5), num_seeds, [10, 300], **options)


def by_key_path(tree):
    pairs = jax.tree.leaves_with_path(tree, is_leaf=lambda node: node is None)
    return {jax.tree_util.keystr(path): leaf for path, leaf in pairs}


def surface():
    """Each public name, with the name, kind and default of its parameters if it can be called."""
    found = {}
    for suffix in MODULES:
        module = importlib.import_module(f"sbmd_jax{suffix}")
        for name in module.__all__:
            value, path = getattr(module, name), f"sbmd_jax{suffix}.{name}"
            found[path] = parameters(value)
            members = dir(value) if inspect.isclass(value) else []
            for member in members:
                if not member.startswith("_") and not hasattr(Exception, member):
                    found[f"{path}.{member}"] = parameters(getattr(value, member))
    return found


def parameters(value):
    if not getattr(value, "__module__", "").startswith("sbmd_jax") or not callable(value):
        return None
    try:
        listed = inspect.signature(value).parameters.values()
    except ValueError:
        return None
    if any(p.name.startswith("_") and p.default is p.empty for p in listed):
        return None  # Only the library could call it.

    def default(p):
        return None if p.default is p.empty else re.sub(" at 0x[0-9a-f]+", "", repr(p.default))

    return [[p.name, p.kind.name, default(p)] for p in listed if not p.name.startswith("_")]


def flags(command):
    text = io.StringIO()
    with contextlib.redirect_stdout(text), contextlib.suppress(SystemExit):
        main([command, "--help"])
    return sorted(set(re.findall(r"^  (--[\w-]+)", text.getvalue(), re.MULTILINE)))
