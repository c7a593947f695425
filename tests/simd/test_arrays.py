"""Moving, indexing, reducing and drawing, and branches and loops, against XLA."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random

from sbmd_jax._base.xla import equations
from sbmd_jax.engine.simd.code import UnsupportedError
from sbmd_jax.engine.simd.interpreter import PRIMITIVES
from tests.simd.lanes import assert_alike, both, repeated

LIMITS = np.iinfo(np.int32)
WILD = np.array([0, 1, 2, 3, 4, 6, 7, 8, 9, 19, 20, 21, 39, 40, 1000, 2**30, LIMITS.max], np.int32)
WILD = np.concatenate([WILD, -WILD - 1])
#: Written out and selected; in a table; and walked by loops that leave a rest.
SHAPES = [(3, 4), (8, 5), (20, 19)]


def whole_numbers(*shape):
    """Sums of these are exact in any order."""
    return np.random.default_rng(0).integers(-9, 10, shape).astype(np.float32)


def moves(x, i):
    return [
        x.T,
        x[::-1, ::-1],
        x[1:, ::2],
        x.reshape(x.shape[::-1]).T.ravel(),
        lax.reshape(x, (x.size,), (1, 0)),
        jnp.squeeze(x[:, :1] + x[:1], ()),
        jnp.tile(x[:2], (2, 3)),
        jnp.concatenate([x, x[:1] * 2, x[:0]]),
        jnp.concatenate([x[:, :1], x], axis=1)[i],
        jnp.stack([x, -x], axis=1)[i, 1],
        jnp.pad(x, ((1, 2), (0, 3)), constant_values=7.0),
        jnp.split(x, [1], axis=1),
        jnp.unstack(x[:3], axis=0),
        lax.broadcasted_iota("int32", x.shape, 1) + jnp.arange(len(x))[:, None],
        jnp.empty(3) * 0 + lax.optimization_barrier(lax.stop_gradient(jnp.array(x[0, :3]))),
        np.arange(100.0, dtype=np.float32).reshape(20, 5) + x[0, 0],
        jnp.arange(100.0).reshape(20, 5)[i],
    ]


def reads(x, i):
    several = jnp.stack([i, i // 3, 1])
    return [
        x[i],
        x[:, i],
        x[i, i // 2],
        x.ravel()[i.astype("uint32")],
        x[i.astype("int8")],
        lax.dynamic_slice(x, (i, -i), (2, 3)),
        lax.dynamic_slice(x.ravel(), (i,), (7,), allow_negative_indices=False),
        x[::-1][i],
        (x > 0)[i],
        x[several],
        x[several, several],
        x.at[several].get(mode="fill", fill_value=-77.0),
        x.at[:, several].get(mode="clip"),
        jnp.take_along_axis(x, (i + jnp.arange(len(x)))[:, None], axis=1, mode="clip"),
        jax.vmap(lambda row, j: row[j])(x[:3], several),
    ]


def writes(x, i):
    several = jnp.stack([i, i // 3, i // 3])
    return [
        lax.dynamic_update_slice(x, -x[:2, :3], (i, i // 2)),
        lax.dynamic_update_index_in_dim(x, x[0] + 1, i, 0)[i // 2],
        x.at[i].set(5.0),
        x.at[i, 1:3].set(x[0, :2], mode="clip"),
        x.at[several].add(x[:3]),
        x.at[several, 1].subtract(2.0),
        x.at[several, 0].multiply(2.0),
        x.at[several, 2].min(0.0).at[0, several].max(1.0),
        jax.vmap(lambda row, j: row.at[j].add(1.0))(x[:3], several),
        jax.grad(lambda x: (x[several] ** 2).sum() + x[0, 1])(x)[i],
    ]


def reductions(x, i):
    spoiled, small = x.at[i, 1].set(jnp.nan), x[:3, :4]
    ragged = small.at[i % 3, 1].set(jnp.nan)
    return [
        x.sum(),
        x.sum(0),
        x[:0].sum(),
        (x.astype("int32") | 1).prod(1),
        [f(spoiled, axis=1) for f in (jnp.max, jnp.min, jnp.argmax, jnp.argmin)],
        [x.ravel().argmax(), x.astype("int32").min(), (x > 8).any(1), (x > -9).all()],
        x @ x[i],
        (x > 0) @ (x[i] > 0),
        (x * 3).argmin(0)[i],
        x[:, 0] @ x,
        (x.T @ x)[i],
        jnp.einsum("bij,bjk->bki", small.reshape(2, 3, 2), small.reshape(2, 2, 3)),
        [jnp.cumsum(small, 1), jnp.cumprod(small[0]), lax.cummax(small, 0, reverse=True)],
        lax.cummin(small.ravel())[i],
        [jnp.sort(ragged, axis=0), jnp.argsort(ragged.ravel()), jnp.sort(small.ravel())[i]],
    ]


def control(x, i):
    n = i % 7

    def countdown(n):  # It never ends from below 0.
        return lax.while_loop(
            lambda c: c[0] != 0, lambda c: (c[0] - 1, c[1] + x[c[0], 0]), (n, 0.0)
        )

    def nested(t, y):
        return lax.fori_loop(0, t, lambda u, y: y.at[u, 1].add(y[t, 0]), y)

    return [
        lax.cond(n > 2, lambda: x[0] * 2, lambda: x[i]),
        lax.switch(
            i, [lambda: x.at[i].set(1.0), lambda: x, lambda: x.at[0].add(x[n]).at[1].set(2.0)]
        ),
        lax.cond(n >= 3, countdown, lambda n: (n, 1.0), n - 3),
        lax.fori_loop(0, n, nested, x),
        lax.fori_loop(0, n, lambda t, pair: (pair[1], pair[0] + 1), (x, -x)),
        lax.scan(lambda c, row: (c + row, c.sum()), x[0], x, reverse=True),
        lax.scan(lambda c, row: (c, row), 1.0, x[:0])[0],
        lax.map(lambda j: x[j] * n, jnp.arange(len(x))),
        jax.checkpoint(jax.nn.relu)(x[i]),
    ]


def bits(seed):
    key = random.fold_in(random.key(seed), seed // 3)
    keys = random.split(random.clone(key), (2, 3))
    return [
        [random.bits(key, (3,), f"uint{width}") for width in (8, 16, 32)],
        random.key_data(keys),
        random.key_data(keys).ravel()[seed % 12],
        jax.vmap(random.bits)(random.wrap_key_data(random.key_data(keys[1]))),
        random.bits(random.key(7), (60,))[seed % 60],
        random.randint(key, (2,), -5, 1000),
        random.bernoulli(key, 0.3, (70,)),
        random.permutation(key, 6),
    ]


FAMILIES = [moves, reads, writes, reductions, control]


@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.quick_cases("widest-reads-(8, 5)", "widest-control-(3, 4)")
def test_arrays_of_each_lane(each_width, family, shape):
    assert_alike(*both(family, whole_numbers(len(WILD), *shape), WILD))


@pytest.mark.parametrize("shape", [*SHAPES, (40, 1), (9, 33)], ids=str)
@pytest.mark.parametrize("ahead", [False, True])
def test_data_that_all_lanes_share(each_width, shape, ahead):
    def read(i, x):
        return reads(x, i) if shape[1] > 2 else [x[i], x.ravel()[i]]

    assert_alike(*both(read, WILD, data=[whole_numbers(*shape)], ahead=ahead))


@pytest.mark.parametrize("ahead", [False, True])
def test_random_bits_are_those_of_jax(ahead):
    assert_alike(*both(bits, WILD, ahead=ahead))


def test_64_random_bits_are_those_of_jax(x64):
    seeds = WILD.astype(np.int64) * 12345
    assert_alike(*both(lambda seed: random.bits(random.key(seed), (3,), "uint64"), seeds))


@pytest.mark.parametrize("ahead", [False, True])
def test_heavy_tailed_and_other_laws(ahead):
    def draw(seed):
        key = random.key(seed)
        laws = random.normal, random.cauchy, random.laplace, random.exponential, random.gumbel
        shaped = (random.t, 2.5), (random.pareto, 1.5), (random.gamma, 0.3), (random.loggamma, 4.0)
        return [law(key) for law in laws], [law(key, a, (2,)) for law, a in shaped[ahead::2]]

    assert_alike(*both(draw, np.arange(64, dtype=np.int32), ahead=ahead), ulps=200, atol=1e-6)


def test_every_primitive_has_a_test():
    x, i = jnp.ones((8, 5)), jnp.int32(0)
    program = jax.make_jaxpr(lambda: ([family(x, i) for family in FAMILIES], bits(i)))()
    missing = set(PRIMITIVES) - {equation.primitive.name for equation in equations(program.jaxpr)}
    assert not {name for name in missing if hasattr(lax, f"{name}_p")} - {"empty"}
    assert missing <= {"tile", "stack", "unstack", "empty"}  # Older releases do without these.


@pytest.mark.parametrize("width", [1, 3, 7, 20])
def test_rows_of_a_table_are_written_in_order_and_only_where_due(each_width, width):
    def step(state, data, drawn):
        x, y, counts, i = state
        j = (i * 7 + 3) % 11 - 1
        y = lax.cond(i % 2 == 0, lambda: y.at[j].set(x[i].sum()), lambda: y)
        x = x.at[i].add(y[j]).at[j].set(x[i] - 1).at[i, 0].add(1.0)
        return [x, y, counts.at[i].add(1), j]

    state = [whole_numbers(32, 9, width), whole_numbers(32, 9), np.zeros((32, 9), "i4"), WILD[:32]]
    theirs = jax.vmap(lambda s: lax.fori_loop(0, 4, lambda _, s: step(s, [], []), s))(state)
    assert_alike(repeated(step, state, count=4), list(map(np.asarray, theirs)))


def random_program(rng):
    """A chain of operations on one array, which ends in the block of a gradient or a value."""

    def index(x, i):
        return (i * int(rng.integers(1, 5)) + int(rng.integers(-3, 4))) % (len(x) + 2) - 1

    choices = [
        lambda x, i: x.T,
        lambda x, i: x[::-1] * 2 - x,
        lambda x, i: x.reshape(x.shape[::-1]),
        lambda x, i: jnp.concatenate([x[1:], x[:1] + 1]),
        lambda x, i: jnp.roll(x, 2, axis=1),
        lambda x, i: x - x[index(x, i)],
        lambda x, i: x.at[index(x, i)].add(x[0]),
        lambda x, i: jnp.where(x > i % 3, x, -x[:, :1]),
        lambda x, i: x - x.max(1, keepdims=True),
        lambda x, i: jnp.clip(x + jnp.sign(x.sum(0)), -9, 9),
        lambda x, i: x + jnp.sign(x @ x[index(x, i)])[:, None],
        lambda x, i: jnp.pad(x[1:], ((0, 1), (0, 0))) + x,
        lambda x, i: lax.fori_loop(0, i % 3, lambda t, x: x.at[t].set(x[t + 1]), x),
    ]
    chain = [choices[n] for n in rng.integers(len(choices), size=5)]
    state = rng.bit_generator.state

    def program(x, i):
        rng.bit_generator.state = state
        for operation in chain:
            x = operation(x, i)
        return x[index(x, i)], x.sum()

    return program


@pytest.mark.parametrize("seed", range(24))
@pytest.mark.quick_cases("0", "1")
def test_random_programs(seed):
    rng = np.random.default_rng(seed)
    x = whole_numbers(len(WILD), *rng.integers(3, 14, 2))
    assert_alike(*both(random_program(rng), x, WILD))


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda x: jnp.linalg.cholesky(x[:3, :3]), "uses cholesky"),
        (lambda x: (x.astype("bfloat16") * 3).astype(float), "bfloat16"),
        (lambda x: jnp.sort(x.ravel()), "sorts"),
        (lambda x: x + (jax.debug.callback(lambda: None) or 0), "side effect"),
        (lambda x: random.bits(random.key(x.argmax(), impl="rbg")), "generator"),
        (lambda x: lax.cond(x[0, 0] > 0, x.sum, lambda: 0.0), "branch"),
        (lambda x: lax.pad(x, 0.0, ((0, 0, 1), (0, 0, 0))), "pads"),
        (lambda x: x.at[0].apply(jnp.sin), "applies a function"),
    ],
)
def test_what_it_lacks_is_declined_by_name(function, reason):
    with pytest.raises(UnsupportedError, match=reason):
        both(function, whole_numbers(16, 9, 9))


def test_an_unknown_parameter_is_declined(monkeypatch):
    monkeypatch.setitem(PRIMITIVES, "rev", lambda out, x: x)
    with pytest.raises(UnsupportedError, match=r"rev with the options \['dimensions'\]"):
        both(jnp.flip, whole_numbers(16, 3))
