"""Filling frozen dataclasses from TOML, strictly: an unknown key or a wrong type is an error."""

import dataclasses
import difflib
import json
import math
import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, Literal, TypeVar, Union, get_args, get_origin, get_type_hints

from gpuprof.errors import InputError
from gpuprof.files import PathLike, read_text

T = TypeVar("T")
_LIMIT_BYTES = 1 << 20
_KINDS = {bool: "true or false", int: "a whole number", float: "a number", str: "text", Path: "a path"}


def read_toml(path: PathLike) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(path, _LIMIT_BYTES))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: not valid TOML: {error}") from error


def from_mapping(kind: type[T], mapping: Mapping[str, Any], source: str, folder: Path | None = None) -> T:
    """An instance of the dataclass `kind`. Errors name `source`; relative paths start at `folder`."""
    try:
        return _convert(kind, mapping, "", folder or Path())
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def merge(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """`base` with `changes` laid over it, table by table."""
    merged = dict(base)
    for key, value in changes.items():
        nested = isinstance(value, Mapping) and isinstance(merged.get(key), Mapping)
        merged[key] = merge(merged[key], value) if nested else value
    return merged


def to_toml(settings: Any) -> str:
    """A dataclass of values and of dataclasses of values, as TOML that `from_mapping` reads back."""

    def assignments(table: Mapping[str, Any]) -> list[str]:
        plain = {key: value for key, value in table.items() if value is not None and not isinstance(value, dict)}
        return [f"{key} = {_spell(value)}" for key, value in plain.items()]

    top = dataclasses.asdict(settings)
    lines = assignments(top)
    for name, table in top.items():
        if isinstance(table, dict):
            lines += ["", f"[{name}]", *assignments(table)]
    return "\n".join(lines).lstrip() + "\n"


def _spell(value: Any) -> str:
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_spell, value))}]"
    return repr(value) if isinstance(value, float) else json.dumps(value, default=str, ensure_ascii=False)


def _convert(kind: Any, value: Any, key: str, folder: Path) -> Any:
    origin, options = get_origin(kind), get_args(kind)
    if origin in (UnionType, Union):
        present = next(option for option in options if option is not NoneType)
        return None if value is None else _convert(present, value, key, folder)
    if origin is Literal:
        if value not in options:
            raise InputError(f"`{key}` must be one of {', '.join(map(repr, options))}, not {value!r}")
        return value
    if origin is tuple:
        any_length = options[-1] is Ellipsis
        if not isinstance(value, list | tuple) or not (any_length or len(value) == len(options)):
            raise InputError(f"`{key}` must be a list{'' if any_length else f' of {len(options)}'}, not {value!r}")
        return tuple(_convert(options[0 if any_length else i], item, key, folder) for i, item in enumerate(value))
    if dataclasses.is_dataclass(kind):
        return _convert_table(kind, value, key, folder)
    if kind is Path and isinstance(value, str | os.PathLike):
        return (folder / Path(value).expanduser()).absolute()
    accepted = (int, float) if kind is float else kind
    if (
        not isinstance(value, accepted)
        or isinstance(value, bool) != (kind is bool)
        or (kind is float and math.isnan(value))
    ):
        raise InputError(f"`{key}` must be {_KINDS[kind]}, not {value!r}")
    return kind(value)


def _convert_table(kind: Any, table: Any, key: str, folder: Path) -> Any:
    if not isinstance(table, Mapping):
        raise InputError(f"`{key}` must be a table of settings, not {table!r}")
    hints, prefix = get_type_hints(kind), f"{key}." if key else ""
    for name in table:
        if name not in hints:
            close = difflib.get_close_matches(str(name), hints, 1)
            advice = f"did you mean `{prefix}{close[0]}`?" if close else f"known here: {', '.join(hints)}"
            raise InputError(f"unknown setting `{prefix}{name}`; {advice}")
    return kind(**{name: _convert(hints[name], value, prefix + name, folder) for name, value in table.items()})
