"""A Griffe extension: `Struct` makes its subclasses dataclasses, which the source does not show."""

import inspect
from typing import Any

import griffe


class StructSignatures(griffe.Extension):
    def on_class(self, *, cls: griffe.Class, **_: Any) -> None:
        kinds = ("sbmd_jax.geometry.", "sbmd_jax.penalties.", "sbmd_jax.problem.constants.")
        if not cls.path.startswith(kinds) or "__init__" in cls.members:
            return
        signature = inspect.signature(griffe.dynamic_import(cls.path))
        parameters = [
            griffe.Parameter(
                name,
                annotation=cls.all_members[name].annotation,
                kind=griffe.ParameterKind.positional_or_keyword,
                default=None if field.default is field.empty else repr(field.default),
            )
            for name, field in signature.parameters.items()
        ]
        cls.set_member(
            "__init__", griffe.Function("__init__", parameters=griffe.Parameters(*parameters))
        )
