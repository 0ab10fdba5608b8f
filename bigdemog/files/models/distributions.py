"""Distributions as a model file states them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from bigdemog.errors import unknown
from bigdemog.files.models.document import Entry
from bigdemog.model import distributions
from bigdemog.model.user_density import Density

# Name: the class, its arguments, and those that it can do without.
FAMILIES: dict[str, tuple[Any, tuple[str, ...], tuple[str, ...]]] = {
    "normal": (distributions.Normal, ("mean", "sd"), ()),
    "lognormal": (distributions.LogNormal, ("meanlog", "sdlog"), ("tolerance",)),
    "gamma": (distributions.Gamma, ("shape", "scale"), ("tolerance",)),
    "student_t": (distributions.StudentT, ("location", "scale", "df"), ("tolerance",)),
    "skew_normal": (distributions.SkewNormal, ("location", "scale", "shape"), ("tolerance",)),
    "beta": (distributions.Beta, ("a", "b"), ("lower", "upper", "tolerance")),
    "deterministic": (distributions.Deterministic, ("value",), ()),
}


def distribution_from(entry: Entry, value: Callable[[Entry], Any], density: Callable[[Entry], Any]) -> Any:
    """`value` reads an argument, and `density` an expression that may name new values."""

    def arguments(fields: dict[str, Entry], *skipped: str) -> dict[str, Any]:
        kept = {name: each for name, each in fields.items() if name not in ("distribution", *skipped)}
        return {name: each.value if name == "tolerance" else value(each) for name, each in kept.items()}

    with entry.blamed():
        kind = str(entry.expect(dict).get("distribution")).lower()
        if kind in FAMILIES:
            build, required, optional = FAMILIES[kind]
            return build(**arguments(entry.fields(("distribution", *required), optional)))
        if kind == "mixture":
            fields = entry.fields(("distribution", "components", "weights"))
            components = [distribution_from(each, value, density) for each in fields["components"].elements()]
            return distributions.Mixture(components, [value(each) for each in fields["weights"].elements()])
        if kind == "scipy":
            fields = entry.fields(("distribution", "family"), tuple(entry.value))
            return distributions.Family(fields["family"].expect(str), **arguments(fields, "family"))
        if kind == "density":
            fields = entry.fields(("distribution", "density"), ("tolerance",))
            return Density(density(fields["density"]), **arguments(fields, "density"))
        raise unknown("distribution", kind, [*FAMILIES, "mixture", "scipy", "density"])
