"""What all the tables of a scenario share: known keys, kinds, and plain export."""

import functools
import reprlib
from collections.abc import Mapping
from typing import Any, ClassVar, Literal, get_args, get_origin

import numpy as np
from pydantic import BaseModel, ConfigDict, model_validator

from sqjax._errors import InputError, did_you_mean
from sqjax._scenario.kinds import Kind
from sqjax._scenario.numeric import Numeric
from sqjax._scenario.plant_keys import PlantFunction


class Table(BaseModel):
    """An abstract table. One with a `kind` has the keys of all its `KINDS`, and None for those not taken."""

    model_config = ConfigDict(frozen=True, extra="forbid", arbitrary_types_allowed=True, defer_build=True)

    PREFIX: ClassVar[str] = ""
    KINDS: ClassVar[Mapping[str, Kind]] = {}
    SHARED: ClassVar[tuple[str, ...]] = ("kind",)
    """Keys that every kind takes."""
    OPTIONS: ClassVar[Mapping[str, tuple[str, ...]]] = {}
    READ_EARLIER: ClassVar[tuple[str, ...]] = ()
    """Keys that the loader has replaced by the time the table is built."""

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, given: Any) -> Any:
        if isinstance(given, cls):
            given = given.to_dict()
        if not isinstance(given, Mapping):
            name = cls.PREFIX.rstrip(".") or "scenario"
            raise InputError(f"{name}: expected a table, [{name}], got {reprlib.repr(given)}")
        given = {name: value for name, value in given.items() if value is not None}
        for name, value in given.items():
            if name not in cls.model_fields:
                raise InputError(f"{cls.PREFIX}{name}: unknown key; {cls.suggest(name)}")
            options = cls.options(name)
            if options and not (isinstance(value, str) and value in options):
                hint = did_you_mean(value, [f'"{option}"' for option in options])
                raise InputError(f"{cls.PREFIX}{name}: unknown choice {reprlib.repr(value)}; {hint}")
        return cls._check_kind(given) if cls.KINDS else given

    @classmethod
    def _check_kind(cls, given: dict[str, Any]) -> dict[str, Any]:
        kind = given.get("kind", cls.model_fields["kind"].default)
        if kind not in cls.KINDS:
            raise InputError(f"{cls.PREFIX}kind: missing; choose from {', '.join(cls.KINDS)}")
        for name in given:
            if name not in cls.SHARED and name not in cls.KINDS[kind].keys:
                raise cls.wrong_kind(name, kind)
        for name in cls.KINDS[kind].needs.split():
            if name not in given:
                raise InputError(f'{cls.PREFIX}{name}: missing; kind "{kind}" needs it')
        return {**cls.KINDS[kind].presets, **given}

    @classmethod
    def wrong_kind(cls, name: str, kind: str) -> InputError:
        takers = " or ".join(f'"{other}"' for other, entry in cls.KINDS.items() if name in entry.keys)
        return InputError(
            f'{cls.PREFIX}{name}: kind "{kind}" does not take this key; it belongs to kind {takers}'
        )

    @classmethod
    def suggest(cls, name: object) -> str:
        """The nearest key: in this table, or the same name in another."""
        own = [*cls.model_fields, *cls.READ_EARLIER]
        hint = did_you_mean(name, own)
        elsewhere = [
            table.PREFIX + str(name)
            for table in Table.__subclasses__()
            if table.PREFIX and name in (*table.model_fields, *table.READ_EARLIER)
        ]
        if elsewhere and str(name).lower() not in map(str.lower, own):
            return f"did you mean {' or '.join(elsewhere)}?"
        return hint.replace("did you mean ", f"did you mean {cls.PREFIX}")

    @classmethod
    def options(cls, name: str) -> tuple[str, ...]:
        if named := tuple(cls.KINDS) if name == "kind" else cls.OPTIONS.get(name):
            return named
        annotation = cls.model_fields[name].annotation
        literals = [part for part in (annotation, *get_args(annotation)) if get_origin(part) is Literal]
        return get_args(literals[0]) if literals else ()

    @classmethod
    @functools.cache
    def numeric_fields(cls) -> dict[str, Numeric]:
        return {
            name: mark
            for name, field in cls.model_fields.items()
            for mark in field.metadata
            if isinstance(mark, Numeric)
        }

    def takes(self, name: str) -> bool:
        return not self.KINDS or name in self.SHARED or name in self.KINDS[self.__dict__["kind"]].keys

    def to_dict(self) -> dict[str, Any]:
        """Plain lists, numbers and text, with matrices inlined. Keys with no value are left out."""
        return {name: plain(value) for name, value in self if value is not None}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, type(self)) and self.to_dict() == other.to_dict()

    def __hash__(self) -> int:
        arrays = (getattr(self, name) for name in self.numeric_fields())
        return hash((type(self), *(tuple(np.ravel(array).tolist()) for array in arrays)))


def plain(value: Any) -> Any:
    if isinstance(value, Table):
        return value.to_dict()
    if isinstance(value, PlantFunction):
        return value
    if isinstance(value, Mapping):
        return {name: plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    return np.asarray(value).tolist() if hasattr(value, "__array__") else value
