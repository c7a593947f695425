"""The theorems of docs/proofs.md as they are stated there, summed one step at a time."""

from typing import NamedTuple

import numpy as np


class Known(NamedTuple):
    """The constants, with an entry for each block. `size` is M, or the light-tailed sigma."""

    p: np.ndarray
    size: np.ndarray
    r: np.ndarray
    V: np.ndarray
    mu: float = 0.0
    Q: float = 1.0
    L: np.ndarray | None = None
    H: np.ndarray | None = None
    Delta: float = 0.0

    @property
    def J(self):
        strong = 2 * self.H.max() ** 2 / self.mu if self.mu else np.inf
        return min(2 * self.L @ self.r**2 + max(self.H * self.r), strong)

    def rescaled(self, f):
        """After each mirror map is divided by its factor."""
        size, H, r = self.size * f**0.5, self.H * f**0.5, self.r / f**0.5
        return self._replace(size=size, H=H, r=r, V=self.V / f, L=self.L * f)


def q(h, m, p, rarity):
    top = max(m / p)
    spread = h.sum(0) * m.sum() + 1.7 * np.sqrt(rarity * (h**2).sum(0) * (m**2 / p).sum())
    return rarity * top * h.max(0) + np.minimum(top * h.sum(0), spread)


def T(B, S, kappa, rarity):
    echo = rarity * kappa
    return B + 2 * echo + 2 * np.sqrt(echo**2 + echo * B + rarity * S / 2)


def theorem_2(known, rarity, A, steps, weights, f=1.0):
    """Its forms by letter, as bounds on the error. (c) and (d) need weights equal to the steps."""
    p, M, r = known[:3]
    free = A + q(weights * steps, f * M**2 / 2, p, rarity)
    B = free + rarity * max(M * r / p) / 3 * weights.max()
    kappa = max(M**2 / p) * weights.max() / known.mu if known.mu else np.inf
    a0 = np.sqrt(rarity * max(f * M**2) * steps @ steps)
    a1 = rarity * np.sqrt(2 * max(f * M**2 / p)) * steps.max() / 6
    forms = {
        "a": B + np.sqrt(2 * rarity * weights @ weights * np.sum((M * r) ** 2 / p)),
        "b": (np.sqrt(B + rarity * kappa) + np.sqrt(rarity * kappa)) ** 2,
        "c": (a0 + np.sqrt(B)) ** 2,
        "d": (a0 + a1 + np.sqrt(free + 2 * a0 * a1 + a1**2)) ** 2,
    }
    return {letter: value / weights.sum() for letter, value in forms.items()}


def _algorithm_2(known, rarity, steps, mu):
    """Theorem 3 as a function of c and a pair, and the weights. `steps` has N + 1 entries."""
    b = len(known.p)
    t = steps / np.cumprod([1, *(1 - steps[1:] * mu / (b * known.Q))])
    weights, t, steps = b * t[:-1] - (b - 1) * t[1:], t[:-1], steps[:-1]
    tau = np.max(t[1:] ** 2 / weights[:-1], initial=t.max() / 2)
    B = (b - 1) * steps[0] * known.Delta + (b - steps[0] * mu / known.Q) * known.V.sum()
    B += q(t * steps / (1 - steps * known.L.max()), known.size**2 / 2, known.p, rarity)

    def bound(c, j, v):
        variance = b * (j * t[0] ** 2 * known.Delta + v * t @ t)
        return T(B + rarity * c * t.max(), variance, b * j * tau / 2, rarity)

    return bound, weights


def theorem_3(known, rarity, steps, mu=0.0):
    """The bound of each pair, with this mu in the weights."""
    bound, weights = _algorithm_2(known, rarity, steps, mu)
    s, H, r = known.size, known.H, known.r
    pairs = [(0, (s**2 + H**2) @ r**2), (known.J, s**2 @ r**2)]
    if known.mu:
        pairs.append((known.J + 2 * s.max() ** 2 / known.mu, 0))
    return [bound(len(r) * max((H + s / 3) * r), *pair) / weights.sum() for pair in pairs]


def theorem_5(known, rarity, steps):
    bound, weights = _algorithm_2(known, rarity, steps, 0.0)
    b, s, H = len(known.p), known.size, known.H
    z = 1e12
    for _ in range(200):
        rho = np.sqrt(2 * z / b)
        J = 2 * known.L.max() * rho**2 + H.max() * rho
        pairs = (0, max(s**2 + H**2) * rho**2), (J, max(s**2) * rho**2)
        z = min(bound(b * max(H + s / 3) * rho, *pair) for pair in pairs)
    return z / weights.sum()


def theorem_4(known, rarity, steps, weights, composite):
    """With the least numbers that it allows. A rarity of None asks for the mean."""
    tail = rarity is not None
    lam = np.geomspace(1e-8, 1e2, 2000) / weights.max() if tail else np.ones(1)
    p, size, r, V, mu, Q = known[:6]
    b = len(p)
    c = b * max((known.H + size / 3) * r) if composite else max(size * r / p) / 3
    h = []

    def Psi(s):
        return tail * s**2 / np.maximum(1 - tail * s * c, 0)

    with np.errstate(all="ignore"):
        if composite:
            y = lam * weights[-1] / b
            for k in reversed(range(len(steps))):
                y = np.where(tail * y * (c + b * known.J / 4) < 1, y, np.nan)
                h.append(y * steps[k] / (1 - steps[k] * known.L.max()))
                a = lam * weights[k - 1] * (k > 0) + (b - 1) * y + Psi(y) * b * known.J / 2
                m, w = Psi(y) * size.max() ** 2 - y * mu / b, y / steps[k]
                needs = [(w + (m + a * mu / b) / n) / (1 / steps[k - 1] + mu / n) for n in (1, Q)]
                y = np.max([a / b, *needs], axis=0)
            start = a * known.Delta + (w + np.maximum(m, m / Q)) * b * V.sum()
        else:
            w = 0.0
            for step, weight in zip(steps[::-1], weights[::-1], strict=True):
                w = np.maximum(w, lam * weight / step)
                h.append(w * step**2)
                m = Psi(w * step) * size.max() ** 2 - (2 * w * step - lam * weight) * mu * p.min()
                w = w + np.maximum(m, m / Q)
            start = np.maximum(w, 0) * np.sum(V / p)
        h = np.array(h)
        rest = rarity + q(h, size**2 / 2, p, rarity) if tail else h.sum(0) * (size @ size) / 2
        return np.nanmin((start + rest) / lam) / weights.sum()
