"""Describe the public interface, by way of public names alone."""

import contextlib
import inspect
import io
import re

import zibayes as zb
from zibayes.cli import main


def parameters(function):
    """Each parameter as [name, kind, default], with None for no default."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
        if p.name != "self"
    ]


def members(prefix, thing):
    """An object's public members: the parameters of a method, or None for an attribute."""
    found = {}
    for name in dir(thing):
        if not name.startswith("_"):
            member = getattr(thing, name)
            found[f"{prefix}.{name}"] = parameters(member) if inspect.isroutine(member) else None
    return found


def flags(*command):
    text = io.StringIO()
    with contextlib.redirect_stdout(text), contextlib.suppress(SystemExit):
        main([*command, "--help"])
    options = " ".join(re.findall(r"^  -\S+(?: \S+)*", text.getvalue(), re.MULTILINE))
    return {" ".join(["zibayes", *command, flag]): None for flag in re.findall(r"--[a-z-]+", options)}


def surface(results):
    """Every public name. `results` has one object of each kind that users get but do not build."""
    found = flags() | flags("demo") | flags("fit")
    for prefix, module in {
        "zb": zb,
        "zb.datasets": zb.datasets,
        "zb.distributions": zb.distributions,
    }.items():
        for name in module.__all__:
            thing, path = getattr(module, name), f"{prefix}.{name}"
            found[path] = None
            if inspect.isclass(thing) and issubclass(thing, Exception):
                public = [
                    base
                    for base in thing.__mro__[1:]
                    if base.__module__ == "builtins" or hasattr(zb, base.__name__)
                ]
                found |= {f"{path} is a {base.__name__}": None for base in public}
            elif inspect.isclass(thing):
                found |= members(path, thing)
                found[path] = None if thing in (zb.Fit, zb.Band) else parameters(thing)
            elif inspect.isfunction(thing):
                found[path] = parameters(thing)
    for kind, result in results.items():
        found |= members(kind, result)
    return dict(sorted(found.items()))


def breaks(released, now):
    """Why a call that suited the released parameters could fail or change now; empty if none could."""
    positional = [[p for p in own if p[1].startswith("POSITIONAL")] for own in (released, now)]
    moved = [old[0] for old, new in zip(*positional, strict=False) if old[0] != new[0]]
    moved += [old[0] for old in positional[0][len(positional[1]) :]]
    by_name, old_names = {p[0]: p for p in now}, {p[0] for p in released}
    return [
        *(f"{name} has moved" for name in moved),
        *(f"{name} is gone" for name in old_names - set(by_name)),
        *(
            f"{name} has another default"
            for name, _, default in released
            if default and name in by_name and by_name[name][2] != default
        ),
        *(
            f"{name} is required"
            for name, kind, default in now
            if name not in old_names and default is None and "VAR" not in kind
        ),
    ]
