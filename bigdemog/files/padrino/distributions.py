"""The distributions that a Substituted row may name, with R's arguments."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from bigdemog.files.padrino.r_syntax import parse
from bigdemog.files.padrino.trees import Call, Tree, replaced, written
from bigdemog.model.distributions import Beta, Gamma, LogNormal, Normal
from bigdemog.model.moves.densities import Distribution


class RDistribution(NamedTuple):
    arguments: tuple[str, ...]
    #: Its density at x.
    density: str
    #: Our own distribution, and its arguments.
    move: Callable[..., Distribution]
    move_arguments: tuple[str, ...]


LAWS = {
    "Norm": RDistribution(("mean", "sd"), "dnorm(x, mean, sd)", Normal, ("mean", "sd")),
    "Lognorm": RDistribution(
        ("meanlog", "sdlog"), "ifelse(x > 0, dnorm(log(x), meanlog, sdlog) / x, 0)", LogNormal, ("meanlog", "sdlog")
    ),
    "Expo": RDistribution(("rate",), "ifelse(x >= 0, rate * exp(-rate * x), 0)", Gamma, ("1", "1 / rate")),
    "Gamma": RDistribution(
        ("shape", "rate"),
        "ifelse(x > 0, rate * exp((shape - 1) * log(rate * x) - rate * x - lgamma(shape)), 0)",
        Gamma,
        ("shape", "1 / rate"),
    ),
    "Unif": RDistribution(("min", "max"), "(x >= min & x <= max) / (max - min)", Beta, ("1", "1", "min", "max")),
}


def _filled(template: str, call: Call) -> Tree:
    """A call of a law has x as its first argument."""
    return replaced(parse(template), dict(zip(("x", *LAWS[call.function].arguments), call.arguments, strict=True)))


def spelled_out(tree: Tree) -> Tree:
    """The tree with the formula of each density in place of its name."""
    if not isinstance(tree, Call):
        return tree
    call = Call(tree.function, *map(spelled_out, tree.arguments))
    return _filled(LAWS[call.function].density, call) if call.function in LAWS else call


def as_move(call: Call) -> Distribution:
    law = LAWS[call.function]
    return law.move(*(written(spelled_out(_filled(each, call))) for each in law.move_arguments))
