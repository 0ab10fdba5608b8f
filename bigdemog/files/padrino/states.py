"""A model's states: its meshes and discrete classes, as one axis."""

from __future__ import annotations

import re

from bigdemog.errors import InputError, located, unknown
from bigdemog.files.padrino.tables import Record, Records
from bigdemog.model.axes import Axis
from bigdemog.model.mesh import Mesh
from bigdemog.model.parts import Parts

#: A stretched domain is already in the bounds.
_EVICTIONS = {"truncated_distributions": "truncate", "discrete_extrema": "clamp", "stretched_domain": "none"}


def identifier(name: str) -> str:
    return re.sub(r"\W", "_", name)


def _eviction(about: Record) -> str:
    if not about.is_true("eviction_used"):
        return "none"
    with located(about.where):
        if about["evict_type"] not in _EVICTIONS:
            raise unknown("evict_type", about["evict_type"], _EVICTIONS)
    return _EVICTIONS[about["evict_type"]]


def _state(name: str, vector: Record, records: Records, eviction: str | None) -> Mesh | int:
    domains = [each for each in records["ContinuousDomains"] if each["state_variable"] == name]
    cells = vector.number("n_bins")
    if not domains and cells == 1:
        return 1
    if len(domains) != 1 or not cells.is_integer():
        raise InputError(
            f"{vector.where}: {name} has {cells:g} bins, and {len(domains)} rows in ContinuousDomains.txt. "
            "Give it one domain and a whole number of bins."
        )
    for rule in (each for each in records["IntegrationRules"] if each["state_variable"] == name):
        if rule["integration_rule"] != "midpoint" or rule.number("n_meshpoints") != cells:
            raise InputError(
                f"{rule.where}: the rule is {rule['integration_rule']!r} on {rule['n_meshpoints']} points. "
                f"Give 'midpoint', and the {cells:g} points of {vector.where}."
            )
    lower, upper = domains[0].number("lower"), domains[0].number("upper")
    eviction = _eviction(records["Metadata"][0]) if eviction is None else eviction
    with located(domains[0].where):
        return Mesh(lower, upper, int(cells), eviction=eviction)


class States:
    """The one axis has the name of the first continuous state."""

    def __init__(self, records: Records, eviction: str | None = None) -> None:
        vectors = {each["expression"].removeprefix("n_"): each for each in records["StateVectors"]}
        self.parts = {name: _state(name, vector, records, eviction) for name, vector in vectors.items()}
        self.meshes = {name: each for name, each in self.parts.items() if isinstance(each, Mesh)}
        if not self.meshes:
            raise InputError("no state of StateVectors.txt has a row in ContinuousDomains.txt. Check their names.")
        self.name = identifier(next(iter(self.meshes)))
        self.axis: Axis = Parts(**self.parts) if len(self.parts) > 1 else next(iter(self.meshes.values()))

    def ends(self, kernel: Record) -> tuple[str, str]:
        """The states that a kernel leaves and enters."""
        start, end = kernel["domain_start"], kernel["domain_end"]
        for name in (start, end):
            if name not in self.parts:
                raise InputError(
                    f"it names the state {name!r}, and StateVectors.txt has only {', '.join(self.parts)}. Mend either."
                )
        if kernel["model_family"] != (family := "".join("C" if name in self.meshes else "D" for name in (start, end))):
            raise InputError(
                f"its family is {kernel['model_family']!r}, but {start} to {end} is {family}. Mend either."
            )
        return start, end
