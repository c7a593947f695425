"""`solve`: from the user's data to a checked problem, and from its answer back again."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import jax
import numpy as np
from numpy.typing import ArrayLike

from sbmd_jax._base.arrays import is_transformed
from sbmd_jax._base.checks import as_count
from sbmd_jax._base.jax_compat import enable_x64
from sbmd_jax._base.matrices import (
    Matrix,
    as_matrix,
    as_signs,
    as_vector,
    column_names,
    price_columns,
)
from sbmd_jax._base.progress import progress_bar
from sbmd_jax.fit.solver import arguments
from sbmd_jax.fit.solver.columns import without_empty_columns
from sbmd_jax.fit.solver.design import LinearTask
from sbmd_jax.fit.solver.losses import Hinge, Logistic, PredictionLoss, Squared
from sbmd_jax.fit.solver.portfolio import check_relatives
from sbmd_jax.fit.solver.rounds import Rounds
from sbmd_jax.fit.solver.scaling import standardized
from sbmd_jax.fit.solver.solution import Solution
from sbmd_jax.fit.solver.steps import on_the_cpu
from sbmd_jax.fit.solver.strategy import Answer, fit_linear, fit_portfolio

_CLASSIFIERS: dict[str, type[PredictionLoss]] = {"svm": Hinge, "logistic": Logistic}
_DEFAULT_PASSES = 100_000


def solve(
    model: str,
    X: Matrix,
    y: ArrayLike | None = None,
    *,
    sample_weight: ArrayLike | None = None,
    l1: ArrayLike | None = None,
    l2: float | None = None,
    group_size: int | None = None,
    groups: arguments.Groups | None = None,
    standardize: bool = False,
    intercept: bool = True,
    tolerance: float | None = None,
    max_steps: int | None = None,
    key: int | jax.Array = 0,
    progress: bool | None = None,
    x0: Solution | ArrayLike | None = None,
) -> Solution:
    """Fit a model by a working-set proximal Newton method, until a duality gap certifies the fit.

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
        sample_weight: A weight for each row. A weight of 2 is the same as a repeated row.
        l1: A number, or one for each column or group. For the lassos, by default 1% of the least
            value that makes all weights zero. For `"logistic"`, by default 0.
        l2: By default 0, but `1 / rows` for `"svm"`, and for `"logistic"` without `l1`.
        group_size: The number of consecutive columns in a group. The last may have fewer.
        groups: In place of `group_size`, a label for each column, or a list of each group's
            column numbers.
        standardize: Whether the penalties and the objective refer to columns of mean 0 and
            variance 1. The weights and the intercept are still those of `X`.
        intercept: Whether to fit `b`, which is not penalised.
        tolerance: The gap, relative to the minimum, at which to stop. By default 1e-6, and
            1e-4 for `"svm"`.
        max_steps: The block steps after which to give up. By default 100,000 for each block,
            and for each row too in an SVM.
        key: A PRNG key or an integer seed, for the order of the blocks.
        progress: Whether to show a progress line. By default it appears after 2 s.
        x0: An earlier `Solution`, or weights, from which to start, as along a path of `l1`.

    Returns:
        The last iterate with its certificate.

    Warns:
        UserWarning: If it has not converged. The `Solution` says so too. Also if a portfolio's
            matrix seems to hold prices, and not price relatives.

    Examples:
        >>> import sbmd_jax as sbmd
        >>> fit = sbmd.solve("lasso", [[1, 0], [1, 0]], [1, 3], l1=0.5, intercept=False)
        >>> fit.status, fit.weights.tolist(), fit.objective
        ('converged', [1.5, 0.0], 1.375)
    """
    standardize = arguments.as_switch("standardize", standardize)
    intercept = arguments.as_switch("intercept", intercept)
    arguments.check_model(
        model,
        y=y,
        l1=l1,
        l2=l2,
        group_size=group_size,
        groups=groups,
        standardize=standardize or None,
    )
    if is_transformed():
        raise TypeError("solve cannot run inside jit, vmap or grad. Use sbmd_jax.run there.")
    tolerance = arguments.as_tolerance(model, tolerance)
    random = arguments.as_generator(key)
    names = column_names(X)
    X = as_matrix("X", X, by_rows=getattr(X, "format", "csc") != "csc", copy=False)
    height, width = X.shape
    shares, total_weight = arguments.as_shares(sample_weight, height)

    classes = None
    if y is None:
        check_relatives(X)
        _warn_of_prices(X, names)
        target = np.zeros(height)
    elif model in _CLASSIFIERS:
        target = as_signs("y", y, height)
        classes = arguments.classes_of(y, target)
    else:
        target = as_vector("y", y, height)

    if l2 is None:
        l2 = 1 / total_weight if model in _CLASSIFIERS and l1 is None else 0.0
    l2 = arguments.as_number("l2", l2)
    penalty = None if l1 is None else arguments.as_l1(l1)
    if penalty is None and not model.endswith("lasso"):
        penalty = 0.0

    # The solver sees only the rows and columns that count, with each group's columns together.
    if not shares.all():
        rows = np.flatnonzero(shares)
        X = X[rows]
        target = target[rows]
        shares = shares[rows]
    X, kept = without_empty_columns(X)
    blocking = arguments.as_blocking(kept, width, penalty, group_size, groups)
    if blocking.order is not None:
        X = X[:, blocking.order]
        kept = kept[blocking.order]
    start = None
    if x0 is not None:
        weights, constant = arguments.as_start(x0, width)
        start = (weights[kept], constant)

    scaling = None
    if standardize:
        scaling = standardized(X, target, shares, regression=classes is None, intercept=intercept)
        X = scaling.X
        target = scaling.y
        intercept = scaling.fit_intercept
        start = start and scaling.from_user(*start)

    if max_steps is None:
        max_steps = _DEFAULT_PASSES * (blocking.grouping.count + height * (model == "svm"))
    with _recording(tolerance, as_count("max_steps", max_steps, 0), progress) as rounds:
        if y is None:
            outcome = fit_portfolio(X, shares, start, rounds, random)
        else:
            loss = _CLASSIFIERS.get(model, Squared)
            _, grouping, penalties = blocking
            task = LinearTask(X, target, shares, loss, grouping, penalties, l2, intercept)
            outcome = fit_linear(task, start, rounds, random, lambda j: _name(kept[j], names))

    found = outcome.weights
    constant = outcome.intercept
    with np.errstate(over="ignore", invalid="ignore"):
        if scaling is not None:
            found, constant = scaling.to_user(found, constant)
        history = np.array(rounds.history)
        history[:, 1:] = np.ldexp(history[:, 1:], 2 * outcome.exponent)
    _, objective, gap = history[-1].tolist()
    if not np.isfinite(np.append(found, [constant, objective, gap, outcome.default_l1])).all():
        raise ValueError("The answer is too large for float64. Give X and y more moderate units.")
    weights = np.zeros(width)
    weights[kept] = found
    message = _message(outcome, objective, gap, tolerance)
    if outcome.status != "converged":
        warnings.warn(f"solve has not converged. {message}", stacklevel=2)
    return Solution(
        weights=weights,
        intercept=constant,
        objective=objective,
        gap=gap,
        steps=rounds.steps,
        status=outcome.status,
        message=message,
        history=history,
        l1=outcome.default_l1 if penalty is None else penalty,
        l2=l2,
        model=model,
        classes=classes,
        feature_names=names,
    )


@contextmanager
def _recording(tolerance: float, max_steps: int, progress: bool | None) -> Iterator[Rounds]:
    with enable_x64(), on_the_cpu(), progress_bar(None, " steps", progress) as bar:

        def report(steps: int, gap: float) -> None:
            bar.set_postfix_str(f"relative gap {gap:.1e}, stops at {tolerance:.1e}", refresh=False)
            bar.update(steps - bar.n)

        yield Rounds(tolerance, max_steps, report)


def _name(column: int, names: tuple[str, ...] | None) -> str:
    return f"X[:, {column}]" if names is None else repr(names[column])


def _warn_of_prices(X: Matrix, names: tuple[str, ...] | None) -> None:
    priced = price_columns(X).priced
    if X.shape[0] > 1 and priced.any():
        warnings.warn(
            f"The values in {_name(int(priced.argmax()), names)} look like prices, but a portfolio "
            "needs price relatives. For prices, pass X[1:] / X[:-1].",
            stacklevel=3,
        )


def _message(outcome: Answer, objective: float, gap: float, tolerance: float) -> str:
    certified = f"the objective {objective:.10g} is within {gap:.2g} of its minimum"
    short = f"{certified}, short of the relative tolerance {tolerance:g}"
    opening = {
        "converged": f"Converged: {certified}.",
        "max_steps": f"The steps ran out: {short}. Allow more steps, or a larger tolerance.",
        "stalled": f"The gap stopped falling: {short}.",
    }
    return f"{opening[outcome.status]} {outcome.remark}".rstrip()
