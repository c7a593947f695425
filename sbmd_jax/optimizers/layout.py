"""The blocks of an optax transformation, which are known only once it is handed a tree."""

import dataclasses
from typing import Any

import jax
import optax

from sbmd_jax._base.arrays import PyTree
from sbmd_jax.geometry.base import Geometry
from sbmd_jax.penalties import Penalty
from sbmd_jax.problem.blocks import Blocks
from sbmd_jax.problem.layout import Groups, Slices, Whole

_PART = Geometry | Whole | Slices | Groups


@dataclasses.dataclass(frozen=True, eq=False)
class Cut:
    """The arguments of `block_mirror_descent` that say what the blocks are."""

    geometry: Any
    layout: Any
    penalty: Penalty | None

    def __post_init__(self) -> None:
        if not isinstance(self.penalty, Penalty | None):
            raise TypeError(
                f"penalty must be a Penalty, such as L1(0.1), got {self.penalty!r}. A leaf gets "
                "its own in the layout, with Whole(geometry, penalty=)."
            )
        if isinstance(self.geometry, type):
            name = self.geometry.__name__
            raise TypeError(f"geometry must be an instance: write {name}(), not {name}.")
        for name, value in (("geometry", self.geometry), ("blocks", self.layout)):
            known = isinstance(value, Blocks) or _is_function(value)
            missing = name == "geometry" and value is None
            if missing or not (known or all(isinstance(part, _PART) for part in _parts(value))):
                raise TypeError(
                    f"{name} must be a geometry such as geometry.Euclidean(), a layout of Whole, "
                    f"Slices or Groups, or a function that returns one, got {value!r}."
                )
        if self.layout is not None and not isinstance(self.geometry, Geometry):
            raise ValueError("geometry and blocks are both layouts. Give only one of them.")

    @property
    def may_store_duals(self) -> bool:
        """Whether some tree of parameters could need dual points."""
        given = (self.geometry, self.layout)
        if any(isinstance(value, Blocks) or _is_function(value) for value in given):
            return True
        geometries = [getattr(part, "geometry", part) for part in _parts(given)]
        return any(geometry.stores_dual for geometry in _parts(geometries))

    def blocks(self, params: PyTree) -> Blocks:
        layout = self.geometry if self.layout is None else self.layout
        if _is_function(layout):
            layout = layout(params)
        if isinstance(layout, Blocks):
            layout.conform(params, "params")
            blocks = layout
        else:
            if self.layout is not None:
                layout = jax.tree.map(
                    lambda part: self.geometry if part is None else part,
                    layout,
                    is_leaf=lambda node: node is None or isinstance(node, Geometry),
                )
            try:
                blocks = Blocks.from_tree(params, layout)
            except ValueError as error:
                masked = any(map(_is_masked, jax.tree.leaves(params, _is_masked)))
                if "prefix" not in str(error) or not masked:
                    raise
                raise ValueError(
                    f"{error}\nWhere optax masks a part of the tree, give the layout as a "
                    "function of the tree that is left."
                ) from None
        return blocks if self.penalty is None else blocks.with_penalty(self.penalty)


def has_entries(params: PyTree) -> bool:
    return any(0 not in getattr(leaf, "shape", ()) for leaf in jax.tree.leaves(params))


def _is_masked(node: Any) -> bool:
    return isinstance(node, optax.MaskedNode)


def _parts(layout: PyTree) -> list[Any]:
    return jax.tree.leaves(layout, lambda node: isinstance(node, Geometry))


def _is_function(value: Any) -> bool:
    """Callable, and not a layout in the shape of a callable model, as Equinox has them."""
    return isinstance(value, jax.tree_util.Partial) or (
        callable(value) and not any(isinstance(part, _PART) for part in _parts(value))
    )
