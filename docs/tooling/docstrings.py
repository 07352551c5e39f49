"""A Griffe extension that fits the package's docstrings and classes to the API reference."""

import re

import griffe

RECORDS = {"equinox.Module", "typing.NamedTuple"}


class Conventions(griffe.Extension):
    """What Griffe cannot know from reading the source."""

    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        """Griffe shows doctests as code only under the plural heading."""
        if obj.docstring:
            obj.docstring.value = re.sub(r"(?m)^Example:$", "Examples:", obj.docstring.value)

    def on_class(self, *, cls: griffe.Class, **_: object) -> None:
        """An Equinox module or a named tuple takes its fields as arguments."""
        lineage = [*reversed(cls.mro()), cls]
        bases = {getattr(base, "canonical_path", base) for part in lineage for base in part.bases}
        if "__init__" in cls.members or not bases & RECORDS or not takes_arguments(cls):
            return
        fields = {
            name: griffe.Parameter(name, annotation=member.annotation, default=default(member))
            for part in lineage
            for name, member in part.members.items()
            if not member.is_alias and member.is_attribute and is_field(member)
        }
        parameters = griffe.Parameters(griffe.Parameter("self"), *fields.values())
        for parameter in parameters:
            parameter.kind = griffe.ParameterKind.positional_or_keyword
        cls.set_member("__init__", griffe.Function("__init__", parameters=parameters))


def takes_arguments(cls: griffe.Class) -> bool:
    """Classes that users only receive list attributes, and show no signature."""
    return bool(cls.docstring) and "\nArgs:\n" in cls.docstring.value


def is_field(member: griffe.Attribute) -> bool:
    return member.annotation is not None and "instance-attribute" in member.labels


def default(member: griffe.Attribute) -> griffe.Expr | str | None:
    """A field's default, which may be inside a call of `eqx.field`."""
    if not isinstance(member.value, griffe.ExprCall) or member.value.canonical_name != "field":
        return member.value
    return next((word.value for word in member.value.arguments if word.name == "default"), None)
