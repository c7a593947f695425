"""Programs written against release 0.3.0, with what it added. Never edit one."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

import sbmd_jax as sbmd
from sbmd_jax import geometry
from tests.release.programs import bowl

X = np.array([[1.0, 0.0, 2.0], [0.0, 1.0, 0.0], [-1.0, 0.0, 0.0], [0.0, -2.0, 1.0]])
y = np.array([1.0, 2.0, -1.0, 0.5])


class Extragradient(sbmd.Rule):
    gamma: float

    def init_sample(self, x):
        return jnp.zeros(())

    def schedule(self, shared, k):
        return sbmd.Step(stepsize=self.gamma), shared

    def update(self, step, shared, block, own):
        half = block.prox(block.grad(), jax.random.uniform(block.key) * step.stepsize)
        return block.prox(block.grad(at=half), step.stepsize), own, block.loss(at=half)


class ByLastMove(sbmd.Order):
    def init(self, key, num_blocks):
        return sbmd.SumTree.of(jnp.ones(num_blocks))

    def choose(self, own, key, k, view):
        return own.draw(key)

    def observe(self, own, move):
        return own.set(move.index, 0.5 + jnp.abs(move.change).sum())


def rows():
    options = {"intercept": False, "sampled": True, "block_size": 1}
    return sbmd.models.elastic_net(sparse.csr_array(X), y, l1=0.01, l2=0.1, **options)


def table_on_a_chain():
    return sbmd.Problem(
        sbmd.Blocks(geometry.Ball(), 5, 2),
        oracle=sbmd.Gathered(lambda z: z, lambda rows, z: ((rows - 0.1) ** 2).sum()),
        sample=lambda key: jax.random.randint(key, (2,), 0, 2),
        chain=sbmd.Chain(lambda key: jnp.arange(2), lambda z, draw: (z + draw) % 5),
    )


METHODS = {
    "sets": lambda: sbmd.composite(bowl(), blocks_per_step=2),
    "own_order": lambda: sbmd.from_rule(Extragradient(0.05), rows(), order=ByLastMove()),
    "sparse_saga": lambda: sbmd.saga(rows(), stepsize=0.02, order="touched", samples="shuffled"),
    "gathered": lambda: sbmd.nonsmooth(table_on_a_chain(), stepsize=0.01, order="touched"),
}

OPTIMIZERS = {
    "several_blocks": lambda: sbmd.block_adam(
        0.05, sbmd.Slices(geometry.Box(0.0, 1.0)), key=3, blocks_per_step=2, weight_decay=0.01
    ),
}
