"""The lemmas and the single steps of docs/proofs.md, with exact expectations."""

import numpy as np
import pytest
from scipy import optimize, special

import sbmd_jax as sbmd
from sbmd_jax.theory.algorithm1 import noise_scale
from sbmd_jax.theory.algorithm2 import noise_on_set
from sbmd_jax.theory.bernstein import Sizes, self_bounded, squared_noise
from sbmd_jax.theory.hypotheses import largest_error
from sbmd_jax.theory.symbols import Symbols

B, LOW, HIGH = 3, 0.2, 2.0
BLOCKS = sbmd.Blocks(sbmd.geometry.Box(LOW, HIGH), B, 1)


def symbols_of(p=None, **constants):
    constants = sbmd.Constants(light_tails=True, **constants)
    return Symbols(sbmd.Problem(BLOCKS, grad=lambda x, _: x, constants=constants), p)


def light_scale(values, chances):
    """For each column, the least s with `E exp(values^2 / s^2) <= e`, for a law on two values."""

    def scale(column):
        def excess(s):
            return special.logsumexp((column / s) ** 2, b=chances) - 1

        top = abs(column).max()
        return optimize.brentq(excess, top / 10, top * 1.001) if top else 0.0

    return np.array([scale(column) for column in values.T])


class Instance:
    """`-sum log(rows x) + mu |x|^2 / 2 + <tilt, x> + l1 |x - 1|_1`, at a random point.

    It is smooth only on its box. The tilt puts the solution at a face, at the kink or inside.
    """

    def __init__(self, rng):
        self.mu, self.l1 = rng.choice([0, 0.5]), rng.choice([0, 1.0])
        self.rows = rng.exponential(size=(2, B)) ** 3
        self.strength = rng.choice([1e-3, 1])
        self.best = rng.choice([LOW, 0.7, 1, HIGH], B)
        self.x = rng.uniform(LOW - 0.5, HIGH + 0.5, B).clip(LOW, HIGH)
        self.u = self.x - self.best
        outward = 1.0 * (self.best == HIGH) - (self.best == LOW)
        kink = np.where(self.best == 1, rng.uniform(-1, 1, B), np.sign(self.best - 1))
        self.tilt = 0.0
        self.tilt = -self.gradient(self.best) - self.l1 * kink - outward * rng.exponential(size=B)

        nearest = self.rows / (LOW * self.rows.sum(axis=1, keepdims=True))
        self.L = self.strength * (nearest**2).sum(axis=0) + self.mu
        ends = self.mu * HIGH, self.mu * LOW - self.strength * nearest.sum(axis=0)
        self.H = np.maximum(*(abs(end + self.tilt) for end in ends)) + self.l1

        rare = rng.choice([0.5, 0.1, 1e-3])
        self.chances = np.array([rare, 1 - rare])
        self.noise = np.outer([1 - rare, -rare], rng.normal(size=B)) * rng.choice([0, 1, 30])

    def gradient(self, x):
        return self.mu * x + self.tilt - self.strength * (1 / (self.rows @ x)) @ self.rows

    def error(self, x):
        def value(x):
            smooth = (
                self.mu * x @ x / 2 + self.tilt @ x - self.strength * np.log(self.rows @ x).sum()
            )
            return smooth + self.l1 * abs(x - 1).sum()

        return value(x) - value(self.best)


@pytest.fixture(scope="module")
def instances():
    rng = np.random.default_rng(0)
    return [Instance(rng) for _ in range(200)]


def test_lemma_2_on_the_extreme_laws():
    # Under one constraint, a mean is largest on a law with two values.
    low, high = np.linspace(0, 0.99, 34)[:, None], np.linspace(1.01, 8, 200)
    chance = (np.e - np.exp(low**2)) / (np.exp(high**2) - np.exp(low**2))
    for a in np.linspace(0.01, 2.99, 50):
        mean = (1 - chance) * (np.expm1(a * low) - a * low)
        mean += chance * (np.expm1(a * high) - a * high)
        assert mean.max() <= a**2 / (2 * (1 - a / 3))


@pytest.mark.parametrize("rare", [0.5, 1e-2, 1e-6])
def test_lemma_3_is_just_above_the_chernoff_level(rare, x64):
    p, scales = np.array([0.01, 0.29, 0.7]), np.array([1.0, 2.0, 0.5])
    products = np.linspace(0.5, 1, 5000)
    large = np.log((np.e - 1 + rare) / rare)  # the square is this or zero
    tilts = np.geomspace(1e-5, 1, 60)[:, None, None]
    exponents = tilts * products[:, None] * scales / p * large
    moments = (p * (1 - rare + rare * np.exp(exponents.clip(max=700)))).sum(axis=2)
    level = np.min((np.log(moments).sum(axis=1) + 10) / tilts.ravel())
    bound = squared_noise(symbols_of(p), 10, Sizes.of(products), scales)
    assert level <= bound < (2 if rare == 0.5 else 100) * level


def test_theorem_1_is_the_minimum_over_its_parameter():
    rarity, base, variance, feedback = 7.0, 2.0, 3.0, 0.4
    z = feedback + np.geomspace(0.01, 10, 10_000)
    levels = (base + variance / (2 * z) + rarity * z) / (1 - feedback / z)
    assert self_bounded(rarity, base, variance, feedback) == pytest.approx(levels.min())


def test_lemma_4(instances, x64):
    rng, ratios = np.random.default_rng(1), []
    for at in instances:
        p, exact = rng.dirichlet(np.full(B, 2)), at.gradient(at.x)
        M = light_scale(exact + at.noise, at.chances)
        scale = noise_scale(symbols_of(p, M=M)) / 3
        delta = exact @ at.u - (exact + at.noise) * at.u / p
        for s in np.array([0.01, 0.3, 0.9]) / scale:
            allowed = s**2 * np.sum((M * at.u) ** 2 / p) / (2 * (1 - s * scale))
            found = special.logsumexp(s * delta, b=np.outer(at.chances, p))
            ratios.append(found / (allowed + 1e-12))
    assert 0.9 < max(ratios) <= 1


def test_inequality_B_and_lemmas_5_and_6(instances, x64):
    moments, sums = [], []
    for at in instances:
        sigma, exact, error = light_scale(at.noise, at.chances), at.gradient(at.x), at.error(at.x)
        symbols = symbols_of(L=at.L, H=at.H, light_sigma=sigma, mu=at.mu or None)
        noise = noise_on_set(symbols)
        E = exact * at.u + at.l1 * (abs(at.x - 1) - abs(at.best - 1))
        slack = E.sum() - error - at.mu * at.u @ at.u / 2
        delta = E.sum() - B * (E + at.noise * at.u)
        assert error <= largest_error(symbols)

        step = 1 / (2 * at.L.max())
        free = at.x - step * (exact + at.noise) - 1
        moved = (1 + np.sign(free) * np.maximum(abs(free) - step * at.l1, 0)).clip(LOW, HIGH)
        for draw, i in np.ndindex(2, B):
            x = np.where(np.arange(B) == i, moved[draw], at.x)
            closer = B * (at.u @ at.u - (x - at.best) @ (x - at.best)) / (2 * step)
            squared = B * step * at.noise[draw, i] ** 2
            right = (B - 1) * error + closer - at.mu * at.u @ at.u / 2 + delta[draw, i] + squared
            assert B * at.error(x) + slack <= right + 1e-8

        sums.append(E @ E / (noise.J * (error + slack / 2) + 1e-12))
        for s in np.array([0.01, 0.3, 0.9]) / noise.scale:
            allowed = s**2 * B * (E @ E + sigma**2 @ at.u**2) / (2 * (1 - s * noise.scale))
            found = special.logsumexp(s * delta, b=at.chances[:, None] / B)
            moments.append(found / (allowed + 1e-12))
    assert 0.9 < max(moments) <= 1
    assert 0.8 < max(sums) <= 1
