"""`solve`: its arguments, its defaults and its result."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from sbmd_jax._base.checks import as_count, as_key, require, require_nonnegative
from sbmd_jax._base.jax_compat import is_transformed
from sbmd_jax._base.matrices import Matrix, as_matrix, as_signs, as_vector
from sbmd_jax._base.progress import progress_bar
from sbmd_jax.solver.linear import LinearFit
from sbmd_jax.solver.losses import Hinge, Logistic, Squared
from sbmd_jax.solver.portfolio import PortfolioFit
from sbmd_jax.solver.rounds import iterate

#: The arguments that only some models take.
_TAKES = {
    "svm": ("y", "l2"),
    "logistic": ("y", "l1", "l2"),
    "lasso": ("y", "l1", "l2"),
    "group-lasso": ("y", "l1", "l2", "group_size"),
    "portfolio": (),
}
_DEFAULT_PASSES = 100_000


@dataclass(frozen=True, eq=False)
class Solution:
    """What `solve` found.

    Attributes:
        weights: A float64 NumPy vector in the order of the columns, with exact zeros.
        intercept: The constant term, or 0.0 if there is none.
        objective: The objective at these weights.
        gap: A duality gap: the minimum is at least `objective - gap`.
        steps: The number of block steps taken.
        status: `"converged"`, `"max_steps"` or `"stalled"`.
        message: The status in a sentence, with a remedy if one is needed.
        history: A row of steps, objective and gap for the start and for each round.
        l1: The penalty on the norms that was used.
        l2: The ridge penalty that was used.
    """

    weights: np.ndarray
    intercept: float
    objective: float
    gap: float
    steps: int
    status: str
    message: str
    history: np.ndarray = field(repr=False)
    l1: float
    l2: float


def solve(
    model: str,
    X: Any,
    y: Any = None,
    *,
    l1: float | None = None,
    l2: float | None = None,
    group_size: int | None = None,
    intercept: bool = True,
    tolerance: float | None = None,
    max_steps: int | None = None,
    key: Any = 0,
    progress: bool | None = None,
    x0: Any = None,
) -> Solution:
    """Fit a model by proximal block steps, until a duality gap certifies the fit.

    With predictions `p = X @ w + b`, the objective is a loss plus `l1 * |w|_1 + l2 * |w|^2 / 2`:

    - `"svm"`: `mean(max(0, 1 - y * p))`, with `l2` only.
    - `"logistic"`: `mean(log(1 + exp(-y * p)))`.
    - `"lasso"`: `mean((p - y)^2) / 2`. With `l2` it is the elastic net.
    - `"group-lasso"`: the same, with the sum of the groups' l2 norms in place of `|w|_1`.
    - `"portfolio"`: `-mean(log(X @ w))` on the simplex, with no `y`, penalty or intercept.

    It computes in float64, whatever the dtype of the data and JAX's own setting.

    Args:
        model: One of the names above.
        X: A matrix with a row for each sample: an array, a data frame, or SciPy sparse.
        y: The targets. Of two class labels, the one that sorts last is +1.
        l1: For the lassos, by default 1% of the least value that makes all weights zero.
            For `"logistic"`, by default 0.
        l2: By default 0, but `1 / rows` for `"svm"`, and for `"logistic"` without `l1`.
        group_size: The number of consecutive columns in a group. The last may have fewer.
        intercept: Whether to fit `b`, which is not penalised.
        tolerance: The gap, relative to the minimum, at which to stop. By default 1e-6, and
            1e-4 for `"svm"`.
        max_steps: The block steps after which to give up. By default 100,000 for each block.
        key: A PRNG key or an integer seed, for the order of the blocks.
        progress: Whether to show a progress line. By default it appears after 2 s.
        x0: An earlier `Solution`, or weights, from which to start, as along a path of `l1`.

    Returns:
        The last iterate with its certificate.

    Warns:
        UserWarning: If it has not converged. The `Solution` says so too.

    Examples:
        >>> import sbmd_jax as sbmd
        >>> fit = sbmd.solve("lasso", [[1, 0], [1, 0]], [1, 3], l1=0.5, intercept=False)
        >>> fit.status, fit.weights.tolist(), fit.objective
        ('converged', [1.5, 0.0], 1.375)
    """
    _check_model(model, y=y, l1=l1, l2=l2, group_size=group_size)
    if is_transformed():
        raise TypeError("solve cannot run inside jit, vmap or grad. Use sbmd_jax.run there.")
    if not isinstance(intercept, bool | np.bool_):
        raise TypeError(f"intercept must be True or False, got {intercept!r}.")
    l1, l2, tolerance = _number("l1", l1), _number("l2", l2), _number("tolerance", tolerance)
    if tolerance is None:
        tolerance = 1e-4 if model == "svm" else 1e-6
    require("tolerance", tolerance, lambda t: (t >= 1e-14) & (t < 1), "from 1e-14 to below 1")
    X = as_matrix("X", X, copy=False)
    rows, width = X.shape
    size = 1 if group_size is None else min(as_count("group_size", group_size), width)
    default_steps = _DEFAULT_PASSES * -(-width // size)
    max_steps = default_steps if max_steps is None else as_count("max_steps", max_steps, 0)

    fit: LinearFit | PortfolioFit
    if model == "portfolio":
        fit, l1, l2 = PortfolioFit(X), 0.0, 0.0
    else:
        if l2 is None:
            l2 = 1 / rows if model in ("svm", "logistic") and l1 is None else 0.0
        fit = _linear(model, X, y, l1, l2, size, bool(intercept))
        l1 = fit.l1
    if x0 is not None:
        fit.start_at(*_start(x0, width))

    with jax.enable_x64(), progress_bar(None, " steps", progress) as bar:

        def report(steps: int, gap: float) -> None:
            bar.set_postfix_str(f"relative gap {gap:.1e}, stops at {tolerance:.1e}", refresh=False)
            bar.update(steps - bar.n)

        status, history = iterate(fit, tolerance, max_steps, _generator(key), report)

    weights, constant = fit.answer()
    perfect = model != "portfolio" and history[-1, 1] <= fit.negligible(history[-1, 1])
    with np.errstate(over="ignore"):
        history[:, 1:] = np.ldexp(history[:, 1:], 2 * fit.exponent)
    steps, objective, gap = history[-1].tolist()
    if not (np.isfinite(weights).all() and np.isfinite([constant, objective, gap, l1]).all()):
        raise ValueError("The answer is too large for float64. Give X and y more moderate units.")
    message = _message(status, objective, gap, tolerance)
    if perfect and l1 == l2 == 0:
        message += " It fits the data perfectly, so other weights may do as well. Add a penalty."
    if status != "converged":
        warnings.warn(f"solve has not converged. {message}", stacklevel=2)
    return Solution(weights, constant, objective, gap, int(steps), status, message, history, l1, l2)


def _check_model(model: Any, **given: Any) -> None:
    if not isinstance(model, str) or model not in _TAKES:
        got = repr(model) if isinstance(model, str) else f"a {type(model).__name__}"
        raise ValueError(f"model must be one of {', '.join(map(repr, _TAKES))}, got {got}.")
    for name, value in given.items():
        if value is not None and name not in _TAKES[model]:
            raise ValueError(f"{name} has no meaning for {model}. Leave it out.")
    for name, meaning in ("y", "a target for each row"), ("group_size", "the columns in a group"):
        if given[name] is None and name in _TAKES[model]:
            raise ValueError(f"{model} needs {name}, {meaning}.")


def _number(name: str, value: Any) -> float | None:
    if value is None:
        return None
    if isinstance(value, str | bool) or np.ndim(value):
        raise TypeError(f"{name} must be one number, got {value!r}.")
    require_nonnegative(name, value)
    return float(value)


def _linear(
    model: str, X: Matrix, y: Any, l1: float | None, l2: float, size: int, intercept: bool
) -> LinearFit:
    if model in ("svm", "logistic"):
        y, l1 = as_signs("y", y, X.shape[0]), l1 or 0.0
    else:
        y = as_vector("y", y, X.shape[0])
    loss = {"svm": Hinge, "logistic": Logistic}.get(model, Squared)
    size = 1 if l1 == 0 else size  # without their penalty, groups mean nothing
    return LinearFit(X, y, loss, l1=l1, l2=l2, size=size, intercept=intercept)


def _start(x0: Any, width: int) -> tuple[np.ndarray, float | None]:
    weights, intercept = (x0.weights, x0.intercept) if isinstance(x0, Solution) else (x0, None)
    if np.shape(weights) != (width,):
        raise ValueError(
            f"x0 must be a Solution or weights for the {width:,} columns of X, got shape "
            f"{np.shape(weights)}."
        )
    return as_vector("x0", weights, width), intercept


def _generator(key: Any) -> np.random.Generator:
    if type(key) is int and 0 <= key < 2**32:  # the words of jax.random.key(key), at less cost
        return np.random.default_rng([0, key])
    return np.random.default_rng(np.asarray(jax.random.key_data(as_key(key))))


def _message(status: str, objective: float, gap: float, tolerance: float) -> str:
    certified = f"the objective {objective:.10g} is within {gap:.2g} of its minimum"
    if status == "converged":
        return f"Converged: {certified}."
    short = f"{certified}, short of the relative tolerance {tolerance:g}"
    if status == "max_steps":
        return f"The steps ran out: {short}. Allow more steps, or a larger tolerance."
    return (
        f"The gap stopped falling: {short}. Allow a larger tolerance, raise a penalty, or remove "
        "columns that nearly repeat others."
    )
