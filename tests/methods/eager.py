"""The paper's algorithms in eager NumPy. They store every iterate and average at the end."""

import numpy as np


def box(radii, l1=0.0):
    def prox(i, x, grad, step):
        point = x - step * grad
        point = np.sign(point) * np.maximum(np.abs(point) - step * l1, 0)
        return np.clip(point, -radii[i], radii[i])

    return prox


def ball(radius, group=0.0):
    def prox(i, x, grad, step):
        point = x - step * grad
        length = np.linalg.norm(point)
        return point / length * np.clip(length - step * group, 0, radius)

    return prox


def simplex(i, x, grad, step):
    point = x - step * grad
    levels = (np.cumsum(np.sort(point)[::-1]) - 1) / np.arange(1, point.size + 1)
    return np.maximum(point - levels.max(), 0)


def entropy(i, x, grad, step):
    weights = x * np.exp(-step * grad)
    return weights / weights.sum()


def trajectory(x, gradient, prox, steps, blocks, batches):
    """x_1 to x_{N+1}."""
    path = [np.array(x)]
    for step, i, batch in zip(steps, blocks, batches, strict=False):
        x = path[-1].copy()
        x[i] = prox(i, x[i], gradient(x, batch)[i], step)
        path.append(x)
    return np.array(path)


def running_means(points, weights):
    weights = np.asarray(weights, float)[: len(points), None, None]
    return np.cumsum(weights * points, axis=0) / np.cumsum(weights, axis=0)


def contraction(steps, decay):
    """The paper's Gamma_k."""
    return np.cumprod(np.concatenate([[1.0], 1 - steps[1:] * decay]))


def algorithm_1(path, steps, decay=0.0):
    """The output after each step, with the weights of Thm 2.1 and 2.4."""
    return running_means(path[:-1], steps / contraction(steps, decay))


def algorithm_2(path, steps, decay=0.0):
    """The output after each step, with the weights of Thm 3.1 and 3.3."""
    b, t = path.shape[1], steps / contraction(steps, decay)
    return running_means(path[1:], b * t[:-1] - (b - 1) * t[1:])
