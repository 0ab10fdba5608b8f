"""The modules that pickles of released models name, under the names that they had then."""

import sys
from functools import partial
from importlib import import_module
from types import ModuleType

_MODULES = {
    "bigdemog.analyses.rewards": "bigdemog.analyses.life_course.rewards",
    "bigdemog.model.expressions": "bigdemog.model.formulas.expressions",
    "bigdemog.model.matrices": "bigdemog.model.moves.matrices",
    "bigdemog.model.quantities": "bigdemog.model.states.quantities",
}


def _looked_up(module: str, name: str) -> object:
    if name.startswith("_"):
        raise AttributeError(name)
    return getattr(import_module(module), name)


def keep_former_modules() -> None:
    """Register a stand-in for each, which imports the present module when a name is asked of it."""
    for former, present in _MODULES.items():
        sys.modules[former] = stand_in = ModuleType(former)
        vars(stand_in)["__getattr__"] = partial(_looked_up, present)
