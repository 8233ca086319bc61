"""Making a framework's pydantic objects out of fields that are known to be valid."""

from typing import Any, Generic, TypeVar

T = TypeVar("T")

_set = object.__setattr__


class ModelMaker(Generic[T]):
    """Makes objects as unpickling does. Validating them again would take most of a search's time.

    Fields that are left out are those of `blank`. Its lists and dicts must be empty.
    """

    def __init__(self, blank: T) -> None:
        self._kind = type(blank)
        self._defaults: dict[str, Any] = vars(blank)
        self._containers = [
            (name, type(value))
            for name, value in self._defaults.items()
            if isinstance(value, list | dict)
        ]

    def knows(self, fields: dict[str, Any]) -> bool:
        return fields.keys() <= self._defaults.keys()

    def make(self, fields: dict[str, Any]) -> T:
        values = self._defaults | fields
        for name, container in self._containers:
            if name not in fields:
                values[name] = container()
        made = object.__new__(self._kind)
        _set(made, "__dict__", values)
        _set(made, "__pydantic_fields_set__", set(fields))
        _set(made, "__pydantic_extra__", None)
        _set(made, "__pydantic_private__", None)
        return made
