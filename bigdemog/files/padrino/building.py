"""One model from its rows."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

from bigdemog.errors import InputError, located, unknown, warn
from bigdemog.files.padrino.kernels import kernel_of
from bigdemog.files.padrino.levels import chosen_level, kernels_at
from bigdemog.files.padrino.states import States
from bigdemog.files.padrino.tables import Records
from bigdemog.files.padrino.translation import Translation, Vocabulary
from bigdemog.files.padrino.trees import names_in, written
from bigdemog.model.inputs import brief
from bigdemog.model.kernel import Kernel, definition_of, redefined
from bigdemog.model.model import Model

_FLAGS = {
    "has_time_lag": "a time lag",
    "has_age": "age structure",
    "is_periodic": "a periodic cycle",
}
#: The customary letter of a kernel, and the processes of which it must use one to be taken as such.
_LETTERS = {"P": {"survival", "growth"}, "F": {"fecundity"}, "C": {"clone", "clonal", "fecundity"}}


def _check_kind(records: Records) -> None:
    about = records["Metadata"][0]
    for flag, construct in _FLAGS.items():
        if about.is_true(flag):
            raise InputError(f"it has {construct} ({flag} in {about.where}), which is not translated. Use bd.Model.")


def _check_kernels(records: Records) -> None:
    """A kernel that is lost or doubled would change the result unseen."""
    names = [each["kernel_id"] for each in records["IpmKernels"]]
    for place, kernel in enumerate(records["IpmKernels"]):
        if names[place] in names[:place]:
            raise InputError(f"{kernel.where}: the kernel {names[place]} stands twice. Remove or rename one.")
    for rate in records["VitalRateExpr"]:
        if (users := rate.listed("kernel_id")) and not set(users) & set(names):
            raise InputError(
                f"{rate.where} is for the kernel {users[0]}, which IpmKernels.txt lacks. "
                "Check that the file is not cut short."
            )


def _births(formulas: Mapping[str, Translation]) -> list[str] | None:
    """The kernels of reproduction, if the name and the vital rates of every kernel agree on its role."""
    letters = {name: name.split("_")[0] for name in formulas}
    if all(_LETTERS.get(letters[name], set()) & each.processes for name, each in formulas.items()):
        return [name for name in formulas if letters[name] != "P"]
    return None


def _stated_births(births: Any, records: Records) -> list[str]:
    names = [each["kernel_id"] for each in records["IpmKernels"]]
    if not isinstance(births, Collection):
        raise InputError(f"births is {brief(births)}. Give a list of kernels from: {', '.join(names)}.")
    for name in (listed := [births] if isinstance(births, str) else list(births)):
        if name not in names:
            raise unknown("kernel", name, names)
    return listed


def build(records: Records, given: Mapping[str, object], births: Any, eviction: str | None = None) -> Model:
    _check_kind(records)
    _check_kernels(records)
    about, indices = records["Metadata"][0], records["ParSetIndices"]
    level, states = chosen_level(indices, given), States(records, eviction)
    vocabulary = Vocabulary(records, states, level)
    formulas: dict[str, Translation] = {}
    kernels: dict[str, Kernel] = {}
    for record in kernels_at(records["IpmKernels"], indices, level):
        name = record["kernel_id"]
        with located(f"kernel {name} ({record.where})"):
            formula = formulas[name] = Translation(vocabulary, record)
            kernel = redefined(kernel_of(formula), name=name)
        kernels[name] = kernel.between(formula.start, formula.end) if len(states.parts) > 1 else kernel
    concerns = [f"kernel {name}: {concern}" for name, each in formulas.items() for concern in each.concerns]
    if about.is_true("has_dd") and not vocabulary.totals:
        raise InputError(
            f"it has density dependence (has_dd in {about.where}), but no sum() over individuals. Use bd.Model."
        )
    used = {name for each in kernels.values() for name in definition_of(each).names}
    used = used.union(*map(names_in, vocabulary.totals.values()))
    if (births := _births(formulas) if births is None else _stated_births(births, records)) is None:
        births, kernels = list(kernels), {name: redefined(each, is_unsplit=True) for name, each in kernels.items()}
        concerns.append(
            f"the tables do not say which of {', '.join(kernels)} are reproduction, so only the analyses of A apply. "
            "Name those kernels in births=[...]."
        )
    model = Model(
        {states.name: states.axis},
        survival=[each for name, each in kernels.items() if name not in births],
        reproduction=[each for name, each in kernels.items() if name in births],
        parameters={name: value for name, value in vocabulary.parameters.items() if name in used},
        drivers=vocabulary.drivers or None,
        correlations=vocabulary.correlations or None,
        totals={name: written(tree) for name, tree in vocabulary.totals.items()} or None,
        name=", ".join(
            [about["species_accepted"].replace("_", " "), about["ipm_id"], *(f"{k}={v}" for k, v in level.items())]
        ),
    )
    for concern in concerns:
        warn(f"model {about['ipm_id']}: {concern}")
    return model
