"""Growth, life histories and extinction risk for large structured population models."""

from importlib import import_module
from typing import TYPE_CHECKING

__version__ = "0.1.0"

__all__ = [
    "Ages",
    "BigdemogError",
    "BigdemogWarning",
    "Classes",
    "Environment",
    "Kernel",
    "Mesh",
    "Model",
    "Normal",
    "Offspring",
    "Reward",
    "by_environment",
    "example",
    "first_passage",
    "fundamental_matrix",
    "growth",
    "life_table",
    "lifetime_reproduction",
    "lifetime_reward",
    "load",
    "longevity",
    "maturity",
    "renewal",
    "variance_components",
    "visits",
]

# Each name is imported when it is first used, so that the command line starts quickly.
_HOMES = {
    "variance_components": "analyses.components",
    "by_environment": "analyses.environments",
    "growth": "analyses.growth",
    "life_table": "analyses.life_table",
    "longevity": "analyses.longevity",
    "first_passage": "analyses.passage",
    "maturity": "analyses.passage",
    "renewal": "analyses.renewal",
    "lifetime_reproduction": "analyses.reproduction",
    "Reward": "analyses.rewards",
    "lifetime_reward": "analyses.rewards",
    "fundamental_matrix": "analyses.visits",
    "visits": "analyses.visits",
    "BigdemogError": "errors",
    "BigdemogWarning": "errors",
    "example": "files.gallery",
    "load": "files.model_file",
    "Ages": "model.axes",
    "Classes": "model.axes",
    "Normal": "model.distributions",
    "Environment": "model.environment",
    "Kernel": "model.kernel",
    "Mesh": "model.mesh",
    "Model": "model.model",
    "Offspring": "model.offspring",
}

if TYPE_CHECKING:
    from bigdemog.analyses.components import variance_components
    from bigdemog.analyses.environments import by_environment
    from bigdemog.analyses.growth import growth
    from bigdemog.analyses.life_table import life_table
    from bigdemog.analyses.longevity import longevity
    from bigdemog.analyses.passage import first_passage, maturity
    from bigdemog.analyses.renewal import renewal
    from bigdemog.analyses.reproduction import lifetime_reproduction
    from bigdemog.analyses.rewards import Reward, lifetime_reward
    from bigdemog.analyses.visits import fundamental_matrix, visits
    from bigdemog.errors import BigdemogError, BigdemogWarning
    from bigdemog.files.gallery import example
    from bigdemog.files.model_file import load
    from bigdemog.model.axes import Ages, Classes
    from bigdemog.model.distributions import Normal
    from bigdemog.model.environment import Environment
    from bigdemog.model.kernel import Kernel
    from bigdemog.model.mesh import Mesh
    from bigdemog.model.model import Model
    from bigdemog.model.offspring import Offspring
else:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'bigdemog' has no attribute {name!r}")
        return getattr(import_module(f"bigdemog.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
