"""Making a framework's pydantic objects out of fields that are known to be valid."""

from typing import Any, Generic, TypeVar

from lvqstore._native import make_object

T = TypeVar("T")

_PARTS = ("__dict__", "__pydantic_fields_set__", "__pydantic_extra__", "__pydantic_private__")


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
        return make_object(self._kind, _PARTS, values, set(fields), None, None)
