"""Describe the documented names and signatures, and compare them with those of a release."""

import contextlib
import inspect
import io
import re

import zibayes as zb
from zibayes.cli import main

# The plain sandwich is too small with few clusters, so `robust` is free to choose another default.
OPEN_DEFAULTS = {("robust", "jackknife")}
ANY = "any"


def parameters(function):
    """Return each named parameter as [name, whether it can be passed by position, default or None]."""

    def default(parameter):
        if parameter.default is parameter.empty:
            return None
        return ANY if (function.__name__, parameter.name) in OPEN_DEFAULTS else repr(parameter.default)

    return [
        [p.name, p.kind is p.POSITIONAL_OR_KEYWORD, default(p)]
        for p in inspect.signature(function).parameters.values()
        if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)
    ]


def documented_members(kind):
    """Return what the API reference shows of a class: its listed attributes, and members with a docstring."""
    names = set()
    for base in kind.__mro__:
        if base.__module__.startswith("zibayes"):
            attributes = inspect.cleandoc(base.__doc__ or "").partition("Attributes\n---")[2]
            for line in re.findall(r"^\w+(?:, \w+)*", attributes, re.MULTILINE):
                names.update(line.split(", "))
            names.update(
                name for name, member in vars(base).items() if hasattr(member, "__get__") and member.__doc__
            )
    return names


def members(prefix, thing, documented_only):
    """Return an object's public members, with the parameters of a method or None for an attribute."""
    names = documented_members(type(thing)) if documented_only else dir(thing)
    found = {name: getattr(thing, name) for name in names if not name.startswith("_")}
    return {
        f"{prefix}.{name}": parameters(member) if inspect.isroutine(member) else None
        for name, member in found.items()
    }


def flags(*command):
    """Return the flags in a command's help, and each flag with each of its choices."""
    text = io.StringIO()
    with contextlib.redirect_stdout(text), contextlib.suppress(SystemExit):
        main([*command, "--help"])
    options = " ".join(re.findall(r"^  -\S+(?: \S+)*", text.getvalue(), re.MULTILINE))
    found = re.findall(r"--[a-z-]+", options)
    for flag, choices in re.findall(r"(--[a-z-]+) \{(.*?)\}", options):
        found += [f"{flag} {choice}" for choice in choices.split(",")]
    return dict.fromkeys(" ".join(["zibayes", *command, flag]) for flag in found)


def surface(objects, documented_only=False):
    """Return every public name. `objects` has one of each kind of model and result, by label.

    Classes that users do not import are reached through those objects, so that they are free to move. Only names
    are listed for the distributions, whose signatures hide their parameters; the program holds those.
    """
    found = flags() | flags("demo") | flags("fit")
    found |= dict.fromkeys(f"zb.distributions.{name}" for name in zb.distributions.__all__)
    found["zb.datasets.load"] = parameters(zb.datasets.load)
    for name in set(zb.__all__) - {"__version__"}:
        thing = getattr(zb, name)
        exception = inspect.isclass(thing) and issubclass(thing, Exception)
        called_by_users = callable(thing) and not exception and thing not in (zb.Fit, zb.Band)
        found[f"zb.{name}"] = parameters(thing) if called_by_users else None
        if exception and zb.ZibayesWarning in thing.__mro__[1:]:
            found[f"zb.{name} is a ZibayesWarning"] = None
    for label, thing in objects.items():
        found |= members(label, thing, documented_only)
    return dict(sorted(found.items()))


def breaks(released, now):
    """List the reasons why a call that suited the released parameters could now fail or change."""
    old_order, new_order = ([name for name, positional, _ in own if positional] for own in (released, now))
    old, new = ({name: default for name, _, default in own} for own in (released, now))
    found = [f"{name} is gone" for name in old if name not in new]
    found += [
        f"{name} has moved"
        for k, name in enumerate(old_order)
        if name in new and new_order[k : k + 1] != [name]
    ]
    for name, default in new.items():
        if default is None and old.get(name, ANY) is not None:
            found.append(f"{name} is required")
        elif old.get(name) not in (None, ANY, default):
            found.append(f"{name} has another default")
    return found
