"""Bring the arguments of a public function to the types that its annotations name.

All code behind such a function, the kernels included, may then count on those types.
"""

import functools
import inspect
import operator
import os
import reprlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import islice
from types import NoneType, UnionType
from typing import Any, TypeVar, cast, get_args, get_origin

import numpy as np

from knflow.errors import OptionError
from knflow.runtime.settings import NO_WORDS

Function = TypeVar("Function", bound=Callable[..., Any])
Converter = Callable[[Any], Any]  # It raises one of _UNFIT for a value that it cannot take.
_UNFIT = (TypeError, ValueError, OverflowError)


def is_table(value: Any) -> bool:
    """Return whether a value is a DataFrame or the like, of which a loop sees only the headings.

    A dict is one if there is text among its first values. One that only counts its keys is not.
    """
    if isinstance(value, Mapping):
        return any(map(_holds_text, islice(value.values(), 100)))
    return hasattr(type(value), "columns") or hasattr(type(value), "column_names")


def _holds_text(column: Any) -> bool:
    if isinstance(column, str | bytes | Iterator) or hasattr(column, "to_pylist"):
        return True
    cells = column.values() if isinstance(column, Mapping) else column
    return np.iterable(cells) and any(isinstance(each, str | bytes) for each in islice(cells, 100))


def _whole(value: Any) -> int:
    with suppress(TypeError):
        return int(operator.index(value))
    if not (number := _number(value)).is_integer():
        raise ValueError
    return int(number)


def _number(value: Any) -> float:
    if getattr(value, "ndim", 0) or getattr(value, "imag", 0):
        raise TypeError
    return float(value)


def _text(value: Any) -> str:
    return value.decode() if isinstance(value, bytes) else str.__str__(value)


def _path(value: Any) -> str | os.PathLike[str]:
    if b"\0" in os.fsencode(name := os.fsdecode(value)):
        raise ValueError
    return value if isinstance(value, os.PathLike) and os.fspath(value) == name else name


def _only(kind: type) -> Converter:
    def convert(value: Any) -> Any:
        if not isinstance(value, kind):
            raise TypeError
        return value

    return convert


def _first_of(converters: list[Converter]) -> Converter:
    def convert(value: Any) -> Any:
        for converter in converters[:-1]:
            with suppress(*_UNFIT):
                return converter(value)
        return converters[-1](value)

    return convert


def _list_of(converter: Converter) -> Converter:
    """Return a converter to a list. An item by itself becomes a list of one."""

    def convert(value: Any) -> list[Any]:
        if is_table(value) or (converter is _number and isinstance(value, Mapping)):
            raise TypeError
        is_one = isinstance(value, str | bytes) or not isinstance(value, Iterable)
        return list(map(converter, [value] if is_one else value))

    return convert


def _truth(value: Any) -> bool:
    """Convert a switch. As in the options, a str may spell it out."""
    return bool(value) and not (isinstance(value, str) and value.strip().lower() in NO_WORDS)


def _switch(value: Any) -> bool:
    """Convert a switch that is one choice among others, so that truth alone is not enough."""
    return False if value is None else bool(_number(value))


_SIMPLE: dict[Any, tuple[Converter, str]] = {
    bool: (_truth, "True or False"),
    int: (_whole, "a whole number"),
    float: (_number, "a number"),
    str: (_text, "a str"),
    NoneType: (_only(NoneType), "None"),
    os.PathLike[str]: (_path, "a path"),
}


def _converter(annotation: Any) -> tuple[Converter, str]:
    """Return the converter to an annotated type, and that type in words."""
    if annotation in _SIMPLE:
        return _SIMPLE[annotation]
    origin, members = get_origin(annotation), list(get_args(annotation))
    if origin is Sequence:
        converter, name = _converter(members[0])
        return _list_of(converter), f"a list, with each item {name}"
    is_stream = Iterable[str] in members
    if origin is UnionType and not is_stream:
        if os.PathLike[str] in members and str in members:
            members.remove(str)  # It is the name of a file, and is checked as one.
        found = [(_switch, "True") if each is bool else _converter(each) for each in members]
        converters = [converter for converter, _ in found]
        converters.sort(key=lambda each: each is not _SIMPLE[NoneType][0])
        return _first_of(converters), " or ".join(name for _, name in found)
    if inspect.isclass(annotation) and annotation is not Any:
        return _only(annotation), f"a knflow.{annotation.__name__}"
    return lambda value: value, ""  # What is read piece by piece is checked as it is read.


def checker(name: str, annotation: Any) -> Converter:
    """Return a function that converts an argument, and raises OptionError if it cannot."""
    convert, wanted = _converter(annotation)

    def check(value: Any) -> Any:
        if type(value) is annotation:
            return value
        try:
            return convert(value)
        except OptionError:
            raise
        except _UNFIT:
            shown = f"a {type(value).__name__}" if is_table(value) else reprlib.repr(value)
            raise OptionError(f"{name} cannot be {shown}. Give {wanted}.") from None

    return check


def checked(function: Function) -> Function:
    """Decorate a public function, so that each argument is converted to its annotated type."""
    parameters = inspect.signature(function).parameters.values()
    by_name = {
        each.name: checker(each.name, Any if each.annotation is each.empty else each.annotation)
        for each in parameters
        if each.kind is not each.VAR_KEYWORD
    }
    in_order = list(by_name.values())

    @functools.wraps(function)
    def call(*arguments: Any, **named: Any) -> Any:
        for name in named.keys() & by_name.keys() if named else ():
            named[name] = by_name[name](named[name])
        converted = map(operator.call, in_order, arguments)
        return function(*converted, *arguments[len(in_order) :], **named)

    return cast(Function, call)
