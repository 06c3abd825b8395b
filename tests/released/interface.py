"""srtm's public interface as lines of text, and the changes to it that would break a user.

A line is a kind, a name and, for most kinds, a list written as Python's parameters are.
Run this file to print today's lines, and add them to `names.txt` at a release.
"""

import ast
import dataclasses
import inspect
import re
from collections.abc import Iterable, Iterator
from inspect import Parameter
from types import ModuleType
from typing import Any

import srtm

LINE = re.compile(r"(\w+) ([\w.]+)(?:\((.*)\))?")
PROTOCOLS = {"__bool__", "__call__", "__getitem__", "__iter__", "__len__"}
FOREIGN_BASES = {"Module", "UserWarning", "tuple"}  # Those that users lean on.
UNKNOWN = "..."  # A default whose value the interface does not show.
# The manual shows these only as what srtm returns, so their constructors are free to change.
RESULTS = {"Diagnostics", "Disaggregation", "FilterResult", "FitResult", "SmootherResult"}

# These hand their `**keywords` to another callable, and so take its optional arguments.
FORWARDS = {"srtm.CSTR": srtm.DualRateLinearModel, "srtm.Samples.regular": srtm.Samples}


def describe(modules: Iterable[ModuleType] = (srtm, srtm.plot)) -> Iterator[str]:
    """A line for each fact about these modules' exports."""
    for module in modules:
        for export in module.__all__:
            name, thing = f"{module.__name__}.{export}", getattr(module, export)
            if inspect.isclass(thing):
                yield from _describe_class(name, thing)
            elif callable(thing):
                yield f"function {name}({_signature(name, thing)})"
            else:
                yield f"attribute {name}"


def breaks(released: Iterable[str], present: Iterable[str]) -> list[str]:
    """Each released line that the present ones no longer honour, with what it has become."""
    now = {match.group(1, 2): match for match in map(LINE.fullmatch, present)}
    broken = []
    for old in map(LINE.fullmatch, released):
        if (new := now.get(old.group(1, 2))) is None:
            broken.append(f"{old[0]} is gone")
        elif not _honours(old[1], old[3] or "", new[3] or ""):
            broken.append(f"{old[0]} is now ({new[3]})")
    return broken


def _describe_class(name: str, cls: type) -> Iterator[str]:
    package = cls.__module__.partition(".")[0]
    own = [base for base in cls.__mro__ if base.__module__.partition(".")[0] == package]
    is_constructed = not (issubclass(cls, Warning) or cls.__name__ in RESULTS)
    yield f"class {name}({_signature(name, cls) if is_constructed else ''})"
    ancestors = (base.__name__ for base in cls.__mro__[1:])
    if bases := [base for base in ancestors if base in srtm.__all__ or base in FOREIGN_BASES]:
        yield f"bases {name}({', '.join(bases)})"
    yield f"abstract {name}({', '.join(sorted(getattr(cls, '__abstractmethods__', ())))})"
    if (fields := _fields(cls)) and is_constructed:
        yield f"fields {name}({_written(fields)})"
    else:
        yield from (f"attribute {name}.{field.name}" for field in fields)

    members = {member for base in own for member in vars(base)} - {field.name for field in fields}
    for member in sorted(m for m in members if not m.startswith("_") or m in PROTOCOLS):
        path, value = f"{name}.{member}", inspect.getattr_static(cls, member)
        if isinstance(value, classmethod | staticmethod):
            yield f"function {path}({_signature(path, getattr(cls, member))})"
        elif callable(value := getattr(cls, member)):
            yield f"method {path}({_signature(path, value, skip=1)})"
        else:
            yield f"attribute {path}"


def _fields(cls: type) -> list[Parameter]:
    if dataclasses.is_dataclass(cls):
        missing = dataclasses.MISSING
        facts = [
            (f.name, f.kw_only, f.default is not missing or f.default_factory is not missing)
            for f in dataclasses.fields(cls)
        ]
    else:
        facts = [(name, False, name in cls._field_defaults) for name in getattr(cls, "_fields", ())]
    return [
        Parameter(
            name,
            Parameter.KEYWORD_ONLY if by_keyword else Parameter.POSITIONAL_OR_KEYWORD,
            default=... if optional else Parameter.empty,
        )
        for name, by_keyword, optional in facts
        if not name.startswith("_")
    ]


def _signature(name: str, thing: Any, skip: int = 0) -> str:
    if inspect.isclass(thing):  # Its metaclass's `__call__` would hide the arguments.
        thing, skip = thing.__new__ if issubclass(thing, tuple) else thing.__init__, 1
    parameters = list(inspect.signature(thing).parameters.values())[skip:]
    if name in FORWARDS and parameters[-1].kind is Parameter.VAR_KEYWORD:
        taken = {parameter.name for parameter in parameters} | {"self", "start", "stop"}
        parameters[-1:] = [
            Parameter(keyword, Parameter.KEYWORD_ONLY, default=...)
            for keyword in inspect.signature(FORWARDS[name].__init__).parameters
            if keyword not in taken
        ]
    return _written([p for p in parameters if not p.name.startswith("_")])


def _written(parameters: list[Parameter]) -> str:
    """As Python would write them. `Signature` refuses the order that fields may come in."""
    words = []
    for p in sorted(parameters, key=lambda p: p.kind):
        if p.kind is p.KEYWORD_ONLY and not any(word.startswith("*") for word in words):
            words.append("*")
        word = str(p.replace(annotation=p.empty, default=p.empty))
        words.append(word if p.default is p.empty else f"{word}={_literal(p.default)}")
    if count := sum(p.kind is p.POSITIONAL_ONLY for p in parameters):
        words.insert(count, "/")
    return ", ".join(words)


def _literal(default: Any) -> str:
    try:
        ast.literal_eval(repr(default))
    except (SyntaxError, ValueError):
        return UNKNOWN
    return repr(default)


def _honours(kind: str, old: str, new: str) -> bool:
    if kind == "bases":
        return set(_words(old)) <= set(_words(new))
    if kind == "abstract":  # A user's subclass has only the methods that were asked for then.
        return set(_words(new)) <= set(_words(old))
    (old_order, old_defaults), (new_order, new_defaults) = _read(old), _read(new)
    return (
        new_order[: len(old_order)] == old_order
        and all(
            name in new_defaults and _keeps(default, new_defaults[name])
            for name, default in old_defaults.items()
        )
        and all(new_defaults[name] for name in new_defaults.keys() - old_defaults.keys())
    )


def _keeps(old: str, new: str) -> bool:
    """Whether a default stands. A required argument, whose default is "", may gain one."""
    return old in ("", new) or (old == UNKNOWN and new != "")


def _words(text: str) -> list[str]:
    """Split at the commas that lie outside any brackets."""
    return [word for word in re.split(r", (?![^([{]*[])}])", text) if word]


def _read(text: str) -> tuple[list[str], dict[str, str]]:
    """The names that can be given by position, and every name's default."""
    order, defaults, by_position = [], {}, True
    for word in _words(text):
        name, _, default = word.partition("=")
        by_position &= not name.startswith("*")
        if by_position:
            order.append(name)
        if name != "*":
            defaults[name] = UNKNOWN if name.startswith("*") else default
    return order, defaults


if __name__ == "__main__":
    print(*describe(), sep="\n")
