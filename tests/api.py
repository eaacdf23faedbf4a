"""The public API as plain values.

`python -m tests.api` adds what is new to the record. It refuses to record a break.
"""

import dataclasses
import enum
import inspect
import json
import re
from pathlib import Path

import equinox as eqx
import typer.main

import hbjax as hb
from hbjax.cli.app import app

RECORD = Path(__file__).parent / "data" / "api.json"


def public(module=hb, prefix="hb"):
    """Each public name and its object. The names of a module come together, after the module."""
    members = [(f"{prefix}.{name}", getattr(module, name)) for name in module.__all__]
    yield prefix, module
    yield from (member for member in members if not inspect.ismodule(member[1]))
    for name, member in members:
        if inspect.ismodule(member):
            yield from public(member, name)


def is_tuple(kind):
    return issubclass(kind, tuple)


def is_made_by_users(kind):
    if issubclass(kind, enum.Enum | str) or inspect.isabstract(kind):
        return False
    return is_tuple(kind) or issubclass(kind, eqx.Module) or not kind.__dataclass_params__.init


def parameters(function):
    """As they are written, with "*" before those that must be named."""
    found = inspect.signature(function).parameters.values()
    bare = [each.replace(annotation=each.empty) for each in found if each.name not in ("self", "cls")]
    named = [each for each in bare if each.kind == each.KEYWORD_ONLY]
    return [text for each in bare for text in ["*"] * (each in named[:1]) + [str(each)]]


def members_of(kind):
    """Each public member, with its parameters if it is a method."""
    own = [base for base in kind.__mro__ if base.__module__.startswith("hbjax")]
    names = [name for base in own for name in (*inspect.get_annotations(base), *vars(base))]
    names += [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    found = {name: getattr(kind, name, None) for name in names if not name.startswith("_")}
    return {name: parameters(each) if callable(each) else None for name, each in found.items()}


def is_shown(kind, member):
    """A family has many hooks for the layers above it. Users see those of the guide, and its own members."""
    if not issubclass(kind, hb.AbstractFamily | hb.AbstractPriorSpace):
        return True
    guide = (RECORD.parents[2] / "docs/guides/families.md").read_text("utf-8").partition("## Full control")[0]
    if inspect.isabstract(kind):
        return (
            not issubclass(kind, hb.AbstractPriorSpace) and re.search(rf"[` ]{member}[`(]", guide) is not None
        )
    is_field = member in {field.name for field in dataclasses.fields(kind)}
    # None has a docstring only from Python 3.13 on.
    is_described = member in vars(kind) and (vars(kind)[member] is None or vars(kind)[member].__doc__)
    return is_field or bool(is_described) or member in ("around", "level", "spread", "noise")


def python_api():
    api = {}
    for name, each in public():
        if not inspect.isclass(each):
            api[name] = None if inspect.ismodule(each) else parameters(each)
            continue
        api[name] = parameters(each) if is_made_by_users(each) else None
        shown = {member: value for member, value in members_of(each).items() if is_shown(each, member)}
        api |= {f"{name}.{member}": value for member, value in sorted(shown.items())}
        if is_tuple(each):
            api[f"{name} unpacks to"] = ", ".join(each._fields)
        if issubclass(each, enum.Enum):
            api |= {f"{name}.{member.name}": f"{member.value}: {member}" for member in each}
        if inspect.isabstract(each) and each is not hb.AbstractPriorSpace:
            api[f"{name} asks for"] = ", ".join(sorted(each.__abstractmethods__))
    return api


def command_line():
    root, api = typer.main.get_command(app), {}
    for name, command in {"": root, **root.commands}.items():
        prefix = f"hbjax {name}".strip()
        api[prefix] = " ".join(each.name for each in command.params if each.required)
        for each in command.params:
            if each.param_type_name == "option":
                usage = f"{0 if each.is_flag else each.nargs} values, default {each.default}"
                api |= {f"{prefix} {flag}": usage for flag in each.opts + each.secondary_opts}
    return api


def keys_of(value, path):
    """The path of every key in some JSON."""
    if isinstance(value, dict):
        return {found for key, part in value.items() for found in keys_of(part, f"{path}.{key}")} | {path}
    if isinstance(value, list):
        return {found for part in value for found in keys_of(part, path)} | {path}
    return {path}


def _split(listed):
    end = next((n for n, each in enumerate(listed) if each.startswith("*")), len(listed))
    return listed[:end], listed[end:]


def still_works(before, now):
    """Whether every call that was valid means the same now."""
    if not isinstance(before, list) or not isinstance(now, list):
        return before == now
    # An argument that had to be given may gain a default.
    now = [name if (name := each.partition("=")[0]) in before else each for each in now]
    (ordered, named), (now_ordered, _) = _split(before), _split(now)
    added = [each for each in now if each not in before and not each.startswith("*")]
    kept = now_ordered[: len(ordered)] == ordered and set(named) - {"*"} <= set(now)
    return kept and all("=" in each for each in added)


def breaks(recorded, api):
    return [
        f"{name}: was {before}, is {api.get(name, 'gone')}"
        for name, before in recorded.items()
        if name not in api or not still_works(before, api[name])
    ]


def recorded():
    return json.loads(RECORD.read_text(encoding="utf-8"))


def main():
    record, api = recorded(), python_api() | command_line()
    if broken := breaks(record["names"], api):
        raise SystemExit("\n".join(["These would break programs that work now:", *broken]))
    names = ",\n".join(f"  {json.dumps(name)}: {json.dumps(value)}" for name, value in api.items())
    results = json.dumps(record["results"], indent=2)
    RECORD.write_text(f'{{"names": {{\n{names}\n}},\n"results": {results}}}\n', encoding="utf-8")


if __name__ == "__main__":
    main()
