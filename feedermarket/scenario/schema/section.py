"""The base of every group of keys, and keys that take a value in one of several forms."""

from collections.abc import Callable, Iterator
from typing import Any, get_args

from pydantic import BaseModel, ConfigDict, Discriminator, Field, Tag, model_validator
from pydantic.fields import FieldInfo


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    @model_validator(mode="before")
    @classmethod
    def _leave_out_empty_groups(cls, data: Any) -> Any:
        """`generators:` with every item commented out means none. An empty number stays a fault."""
        if not isinstance(data, dict):
            return data
        fields = cls.model_fields
        return {
            name: value
            for name, value in data.items()
            if value is not None or name not in fields or not _is_group(fields[name])
        }


def _is_group(field: FieldInfo) -> bool:
    return not field.is_required() and (isinstance(field.default, Section) or field.default in ((), {}))


def key(default: Any, unit: str, description: str) -> Any:
    """Declares an optional key."""
    return Field(default, description=description, json_schema_extra={"x-unit": unit} if unit else None)


def required(example: Any, unit: str, description: str) -> Any:
    """Declares a required key. The example stands in for a faulty value while other faults are sought."""
    extra: Any = {"x-unit": unit} if unit else None
    return Field(description=description, examples=[example], json_schema_extra=extra)


def form(name: str) -> Tag:
    """Marks one form of a key's value. The brackets tell it from a key in the place of an error."""
    return Tag(f"<{name}>")


def is_form(part: str | int) -> bool:
    return isinstance(part, str) and part.startswith("<") and part.endswith(">")


def chosen_by(choose: Callable[[Any], str]) -> Discriminator:
    """Picks the form from the look of the value, so that a fault is reported for that form alone."""

    def tag(value: Any) -> str:
        return f"<{type(value).__name__ if isinstance(value, Section) else choose(value)}>"

    return Discriminator(tag)


def sections_in(annotation: Any) -> Iterator[type[Section]]:
    """The groups of keys that a value of this type may be or hold."""
    if isinstance(annotation, type) and issubclass(annotation, Section):
        yield annotation
    for argument in get_args(annotation):
        yield from sections_in(argument)
