"""Frozen dataclasses that are pytrees and validate their arguments once."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self, dataclass_transform

import jax
import numpy as np


def static(*, default: Any = dataclasses.MISSING) -> Any:
    """A hashable field that is part of the compiled program, not a leaf.

    Use it in a `Rule`, an `Oracle` or a `Geometry` for what Python must know while it traces: a
    shape, a flag to branch on, or a function. Each value compiles a program of its own.
    """
    return dataclasses.field(default=default, metadata={"static": True})


def parameter(*, default: Any = dataclasses.MISSING, rank: int | None = 0) -> Any:
    """A numeric field of a geometry or a penalty.

    Args:
        default: The field's default, if it has one.
        rank: The number of axes of one block's value, or None for a value that broadcasts
            against the block. A value with one axis more holds one entry for each block.
    """
    return dataclasses.field(default=default, metadata={"rank": rank})


@dataclass_transform(
    frozen_default=True, eq_default=False, field_specifiers=(static, parameter, dataclasses.field)
)
class Struct:
    """Base of the library's immutable pytrees.

    JAX rebuilds pytrees from tracers and placeholders, so rebuilding skips `__init__`, and
    checks in `__post_init__` see only what a caller passed.
    """

    #: Whether a subclass gets the `repr` of a dataclass, and not the one that it would inherit.
    _lists_fields = True

    def __init_subclass__(cls) -> None:
        init = "__init__" not in vars(cls)
        dataclasses.dataclass(frozen=True, eq=False, init=init, repr=cls._lists_fields)(cls)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        fixed = [field.name for field in fields if field.metadata.get("static")]
        leaves = [field.name for field in fields if field.name not in fixed]

        def flatten(self: Struct) -> tuple[list[Any], tuple[Any, ...]]:
            aux = tuple(getattr(self, name) for name in fixed)
            return [getattr(self, name) for name in leaves], aux

        def flatten_with_keys(self: Struct) -> tuple[list[Any], tuple[Any, ...]]:
            children, aux = flatten(self)
            return list(zip(map(jax.tree_util.GetAttrKey, leaves), children, strict=True)), aux

        def unflatten(aux: tuple[Any, ...], children: Any) -> Struct:
            self = object.__new__(cls)
            vars(self).update(zip(fixed + leaves, (*aux, *children), strict=True))
            return self

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Fields that now have plain names began with an underscore in older pickles.
        fields = self.__dataclass_fields__  # type: ignore[attr-defined]
        for name, value in state.items():
            vars(self)[name if name in fields else name.removeprefix("_")] = value

    def _set(self, **values: Any) -> None:
        """Assign fields during construction."""
        vars(self).update(values)

    def _replace(self, **values: Any) -> Self:
        """A copy with some fields changed, without validation."""
        copy = object.__new__(type(self))
        vars(copy).update(vars(self), **values)
        return copy


class Parametrised(Struct):
    """A geometry or a penalty: its `parameter` fields may hold one value for each block."""

    def __post_init__(self) -> None:
        for name in self.parameter_ranks(0):
            value = getattr(self, name)
            if value is None or isinstance(value, jax.Array):
                continue
            try:
                array = np.asarray(value, float)
            except jax.errors.TracerArrayConversionError:
                self._set(**{name: jax.numpy.asarray(value, float)})
            except (TypeError, ValueError):
                raise TypeError(
                    f"{type(self).__name__}: {name} must be a number or an array, got {value!r}."
                ) from None
            else:
                self._set(**{name: array if array.ndim else float(array)})
        self.validate()

    def validate(self) -> None:
        """Raise ValueError if a parameter's value is not allowed."""

    def parameter_ranks(self, block_rank: int) -> dict[str, int]:
        """The number of axes of one block's value of each parameter."""
        return {
            field.name: block_rank if field.metadata["rank"] is None else field.metadata["rank"]
            for field in dataclasses.fields(self)
            if "rank" in field.metadata
        }

    def elementwise_parameters(self) -> list[str]:
        """The names of the parameters that broadcast against the block."""
        return [name for name, rank in self.parameter_ranks(-1).items() if rank < 0]

    def per_block_parameters(self, block_rank: int) -> list[str]:
        """The names of the parameters that hold one value for each block."""
        ranks = self.parameter_ranks(block_rank)
        return [name for name, rank in ranks.items() if np.ndim(getattr(self, name)) > rank]

    def map_per_block(self, block_rank: int, function: Callable[[Any], Any]) -> Self:
        """A copy with `function` applied to the parameters that hold a value for each block."""
        names = self.per_block_parameters(block_rank)
        return self._replace(**{name: function(getattr(self, name)) for name in names})


def definer(instance: object, *names: str) -> type:
    """The most derived class of `instance` that defines one of these members."""
    return next(cls for cls in type(instance).__mro__ if any(name in vars(cls) for name in names))


def is_ours(definition: object) -> bool:
    """Whether a class or a function belongs to this package, and not to its user."""
    return str(getattr(definition, "__module__", "")).partition(".")[0] == "sbmd_jax"
