"""The options for research on methods: their parameters, and a method of one's own."""

import argparse
import importlib.util
import inspect
import sys
from dataclasses import dataclass, replace
from pathlib import Path

from peakshift.errors import shown
from peakshift.fields import MAX_NAME_CHARS, Fields, is_name, suggest
from peakshift.negotiation.methods.own import OwnMethod
from peakshift.site.terms import METHODS, MODES, Mode, Rules

_OWN = "own"
_RESULT_METHODS = (*METHODS, "equilibrium", "social")
"""What a result's `method` already means to those who read it."""


@dataclass(frozen=True)
class _Parameter:
    meaning: str
    methods: tuple[str, ...]
    modes: tuple[Mode, ...] = MODES


_PARAMETERS = {
    "step_exponent": _Parameter("the paper's steps are t^-X (default: 0.51, and 1 in gossip)", ("paper",)),
    "theta": _Parameter("Algorithm 1's proximal weight (default: 0.2)", ("paper",), ("coordinator",)),
    "rho": _Parameter("a fixed rho for ADMM (default: the homes derive it)", ("admm",)),
    "weight": _Parameter(
        "each neighbour's weight in Algorithm 2 (default: 0.5 over the largest degree)",
        ("paper", _OWN),
        ("consensus",),
    ),
}


def add_parameter_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the methods' parameters")
    for key, parameter in _PARAMETERS.items():
        group.add_argument("--" + key.replace("_", "-"), type=float, metavar="X", help=parameter.meaning)


def apply_parameters(rules: Rules, options: Fields, *, own_method: bool) -> Rules:
    """Refuse a parameter that this run would ignore, and give `rho` to the mode that is run."""
    method = _OWN if own_method else rules.method
    for key, parameter in _PARAMETERS.items():
        if key not in options:
            continue
        if method not in parameter.methods:
            named = "your own method" if own_method else f"the method {method}"
            raise options.error(
                key, f"is not used by {named}", f"leave it out, or use the method {parameter.methods[0]}"
            )
        if rules.mode not in parameter.modes:
            raise options.error(
                key, f"is not used in {rules.mode} mode", f"leave it out, or use {parameter.modes[0]} mode"
            )
    if rules.mode == "coordinator" and rules.rho is not None:
        return replace(rules, rho=None, coordinator_rho=rules.rho)
    return rules


def check_weight(weight: float, largest_degree: int, options: Fields) -> list[str]:
    """Warnings. Mixing diverges once the weight times the Laplacian's largest eigenvalue exceeds 2."""
    if weight * largest_degree <= 1:
        return []
    situation = f"is {weight:g}, and a home has {largest_degree} neighbours"
    fix = f"keep it below 1/{largest_degree}"
    if weight * (largest_degree + 1) > 2:  # that eigenvalue is at least the largest degree plus one
        raise options.error("weight", f"{situation}, so the estimates would diverge", fix)
    return [f"weight {situation}, so the estimates may diverge; {fix}"]


def load_own_method(options: Fields) -> OwnMethod | None:
    """The function that `method` is, or names as `FILE.py:FUNCTION`. None for a built-in method."""
    method = options.raw.get("method")
    if isinstance(method, str) and ".py" in method:
        method = _import_function(method, options)
    if not callable(method):
        return None
    try:
        inspect.signature(method).bind("home", "load_kwh")
    except (TypeError, ValueError):
        raise options.error(
            "method", "cannot be called with two arguments", "define it as `def method(home, load_kwh)`"
        ) from None
    return method


def own_method_name(method: OwnMethod) -> str:
    """For the result, where it must never pass for a built-in method."""
    name = str(getattr(method, "__name__", type(method).__name__))[:MAX_NAME_CHARS]
    if name in _RESULT_METHODS:
        return f"{_OWN} {name}"
    return name if is_name(name) else _OWN


def _import_function(reference: str, options: Fields) -> object:
    """An error in the file keeps its traceback, which its author needs."""
    file, _, name = reference.rpartition(":")
    if not file.endswith(".py"):
        raise options.error("method", f"is {shown(reference)}", "write it as FILE.py:FUNCTION")
    path = Path(file)
    spec = importlib.util.spec_from_file_location(f"own_method_{path.stem}", path)
    if not path.is_file() or spec is None or spec.loader is None:
        raise options.error("method", f"names {shown(file)}, which is no file", "check the path")
    module = importlib.util.module_from_spec(spec)
    sys.modules[spec.name] = module  # dataclasses look their module up there
    folder = str(path.resolve().parent)
    sys.path.insert(0, folder)  # so that it can import the files beside it, as when run by itself
    try:
        spec.loader.exec_module(module)
    finally:
        sys.path.remove(folder)
    functions = {key: value for key, value in vars(module).items() if callable(value)}
    if name not in functions:
        fix = suggest(name, functions) if functions else "define it there"
        raise options.error("method", f"names {shown(name)}, which is no function in {shown(file)}", fix)
    return functions[name]
