"""Objects whose classes have since been renamed or moved.

`python -m tests.release.renamed FILE`, with the code of release 3368fdd, wrote their pickles.
"""

import pickle
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np

import sbmd_jax as sbmd
from sbmd_jax.data import read
from sbmd_jax.estimators import Lasso

X, Y = [[1.0, 0.0], [1.0, 2.0], [0.0, 1.0]], [1.0, 3.0, 2.0]


def lasso():
    return sbmd.models.lasso(X, Y, l1=0.1)


METHODS = {
    "nonsmooth": lambda: sbmd.nonsmooth(sbmd.models.ramp(noise="gaussian")),
    "nonsmooth_given": lambda: sbmd.nonsmooth(sbmd.models.ramp(), stepsize=0.1),
    "strongly_convex_given": lambda: sbmd.strongly_convex(sbmd.models.bowl(), stepsize=0.1),
    "composite": lambda: sbmd.composite(lasso()),
    "composite_given": lambda: sbmd.composite(lasso(), stepsize=0.1),
}


def optimizer():
    return sbmd.block_mirror_descent(0.1, sbmd.geometry.Box(-1.0, 1.0), key=0)


def dataset():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "rows.csv")
        path.write_text("a,b,y\n1,0,1\n1,2,3\n0,1,2\n")
        return read(path)


def record(path):
    made = {name: make() for name, make in METHODS.items()}
    made["optimizer"] = optimizer()
    made["dataset"] = dataset()
    made["estimator"] = Lasso(0.1).fit(X, Y)
    # Its terms hold lambdas, which only cloudpickle takes. That names their class in this way.
    made["term_class"] = type(sbmd.models.noisy_l1().objective.args[0])

    class Pickler(pickle.Pickler):
        """Without JAX's own arrays, a pickle depends on no release but ours."""

        def reducer_override(self, value):
            if not isinstance(value, jax.Array):
                return NotImplemented
            if jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
                return int, (0,)  # the seed of the one key here
            return np.asarray(value).__reduce__()

    with path.open("wb") as stream:
        Pickler(stream, protocol=4).dump(made)


if __name__ == "__main__":
    record(Path(sys.argv[1]))
