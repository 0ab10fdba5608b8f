"""The sections of a model file for drivers, totals and regulation."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from typing import Any

from bigdemog.errors import InputError, unknown
from bigdemog.files.models.document import Entry
from bigdemog.model.drivers import Driver
from bigdemog.model.regulation import Ceiling, Vacancies
from bigdemog.model.totals import Total

#: Reads a number or an expression.
Value = Callable[[Entry], Any]
_TOTAL = ("weight", "by", "among", "spread")


def _driver(entry: Entry, value: Value) -> Driver:
    fields = entry.fields((), ("mean", "sd", "distribution", "link", "bound"))
    with entry.blamed():
        return Driver(**{name: value(each) if name in ("mean", "sd") else each.value for name, each in fields.items()})


def _states(entry: Entry, value: Value) -> Any:
    is_file = isinstance(entry.value, dict) and (
        str(entry.value.get("file")).endswith((".npz", ".npy", ".csv")) or {"table", "link"} <= entry.value.keys()
    )
    return entry.value if isinstance(entry.value, dict) and not is_file else value(entry)


def _total(entry: Entry, value: Value, move: Value, axes: Collection[str]) -> Any:
    """A table is a set of states if its keys are axes."""
    if not isinstance(entry.value, dict) or entry.value.keys() <= set(axes) or not entry.value.keys() & set(_TOTAL):
        return _states(entry, value)
    fields = entry.fields((), _TOTAL)
    with entry.blamed():
        return Total(
            _states(fields["weight"], value) if "weight" in fields else 1,
            entry.value.get("by"),
            among=fields["among"].expect(str) if "among" in fields else None,
            spread={axis: move(each) for axis, each in fields["spread"].items().items()}
            if "spread" in fields
            else None,
        )


def _rule(entry: Entry, value: Value) -> Ceiling | Vacancies:
    with entry.blamed():
        kind = entry.expect(dict).get("kind")
        if kind == "ceiling":
            fields = entry.fields(("kind", "capacity"), ("states",))
            return Ceiling(value(fields["capacity"]), _states(fields["states"], value) if "states" in fields else None)
        if kind == "vacancies":
            fields = entry.fields(("kind", "axis", "into", "capacity", "candidates"))
            return Vacancies(
                fields["axis"].expect(str), fields["into"].value, value(fields["capacity"]), fields["candidates"].value
            )
        raise unknown("kind of rule", kind, ("ceiling", "vacancies"))


def _correlations(entry: Entry, value: Value) -> dict[tuple[str, str], Any]:
    found = {}
    for first, row in entry.items().items():
        for second, each in row.items().items():
            with each.blamed():
                correlation = value(each)
                if callable(correlation) and correlation.names:
                    raise InputError("a correlation names a parameter. Give a number, or arithmetic on numbers.")
                found[first, second] = correlation() if callable(correlation) else correlation
    return found


def dynamics_from(top: Mapping[str, Entry], value: Value, move: Value) -> dict[str, Any]:
    """The arguments of `Model` for those sections that the file has."""
    readers: dict[str, Callable[[Entry], Any]] = {
        "drivers": lambda entry: {name: _driver(each, value) for name, each in entry.items().items()},
        "correlations": lambda entry: _correlations(entry, value),
        "totals": lambda entry: {
            name: _total(each, value, move, top["axes"].value) for name, each in entry.items().items()
        },
        "regulation": lambda entry: [_rule(each, value) for each in entry.elements()],
    }
    return {name: read(top[name]) for name, read in readers.items() if name in top}
