"""Prints the public surface of the `bayesmerge` on the path: `python tests/public_surface.py > tests/fixtures/NAME`."""

import dataclasses
import inspect
import json
from importlib import import_module

import typer

PACKAGES = [
    "",
    ".games",
    *(f".games.{name}" for name in ["consolidation", "counts", "entry", "investment", "ladder", "lifecycle", "scale"]),
    ".testing",
]
DOCUMENTED = {
    ".games.lifecycle.two_step": ["two_step", "TwoStep"],
    ".games.investment.steel": [],
    ".inference.multiplicity": ["find_equilibria", "trace_both_ways", "Search", "Found"],
    ".numerics.anderson": ["fixed_point"],
    ".numerics.implicit": ["implicit_root"],
    ".numerics.induction": ["backward_induction"],
    ".numerics.newton": ["newton"],
    ".report.canvas": ["panels", "title", "legend", "POSTERIOR", "CLASSICAL", "PRIOR", "INK", "PALETTE"],
}


def arguments(function):
    """Each argument's name, whether it can be given by position, and whether it must be given."""
    return [
        [
            p.name,
            p.kind is p.POSITIONAL_OR_KEYWORD,
            p.default is p.empty and p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL),
        ]
        for p in inspect.signature(function).parameters.values()
    ]


def members(name, value):
    found = {name: arguments(value) if inspect.isfunction(value) else []}
    if inspect.ismodule(value):
        for key, item in vars(value).items():
            if getattr(item, "__module__", "") == value.__name__ and not key.startswith("_"):
                found |= members(f"{name}.{key}", item)
    elif inspect.isclass(value):
        for base in reversed([base for base in value.__mro__ if base.__module__.startswith("bayesmerge")]):
            for key in [*vars(base), *inspect.get_annotations(base)]:
                if not key.startswith(("_", "model_")):
                    member = getattr(value, key, None)
                    found[f"{name}.{key}"] = arguments(member) if inspect.isfunction(member) else []
        if dataclasses.is_dataclass(value) or hasattr(value, "_fields"):
            found[name] = arguments(value)
    return found


def surface():
    found = {}
    modules = {path: import_module(f"bayesmerge{path}").__all__ for path in PACKAGES} | DOCUMENTED
    for path, names in modules.items():
        module, found[f"bayesmerge{path}"] = import_module(f"bayesmerge{path}"), []
        for name in names:
            found |= members(f"bayesmerge{path}.{name}", getattr(module, name))
    package = import_module("bayesmerge")
    returned = [getattr(package.Study, name) for name in ("solve", "estimate", "calibrate", "fit_specifications")]
    for result in (inspect.signature(method).return_annotation for method in [*returned, package.Fit.welfare]):
        found |= members(result.__name__, result)
    found |= members("Plots", import_module("bayesmerge.report.plots").Plots)
    for name, command in typer.main.get_command(import_module("bayesmerge.cli").app).commands.items():
        found[f"command {name}"] = [[p.opts[0], p.param_type_name == "argument", p.required] for p in command.params]
    return found


if __name__ == "__main__":
    print("{\n" + ",\n".join(f"{json.dumps(name)}: {json.dumps(value)}" for name, value in surface().items()) + "\n}")
