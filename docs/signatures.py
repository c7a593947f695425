"""Griffe extensions, for what the API reference cannot read off the source."""

import inspect
from typing import Any

import griffe

#: The modules and packages whose classes get their signatures from `Struct`.
_STRUCTS = ("geometry", "penalties", "problem.constants", "problem.samples")


class StructSignatures(griffe.Extension):
    """`Struct` makes its subclasses dataclasses, which the source does not show."""

    def on_class(self, *, cls: griffe.Class, **_: Any) -> None:
        kinds = tuple(f"sbmd_jax.{module}." for module in _STRUCTS)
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


class InternalMembers(griffe.Extension):
    """Hides what the filters of api.md cannot, since they go by a member's name alone."""

    def on_package(self, *, pkg: griffe.Module, **_: Any) -> None:
        del pkg["problem.problem.Problem.batch_loss"]  # An oracle's is public.
        del pkg["kernel.method.Method.draw"]  # A sum tree's is public.
        del pkg["kernel.rule.DrawnBlock.probe"]  # It would show in the signature.
