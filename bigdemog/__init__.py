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
    "example",
    "growth",
    "load",
    "longevity",
    "renewal",
]

# Each name is imported when it is first used, so that the command line starts quickly.
_HOMES = {
    "growth": "analyses.growth",
    "longevity": "analyses.longevity",
    "renewal": "analyses.renewal",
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
}

if TYPE_CHECKING:
    from bigdemog.analyses.growth import growth
    from bigdemog.analyses.longevity import longevity
    from bigdemog.analyses.renewal import renewal
    from bigdemog.errors import BigdemogError, BigdemogWarning
    from bigdemog.files.gallery import example
    from bigdemog.files.model_file import load
    from bigdemog.model.axes import Ages, Classes
    from bigdemog.model.distributions import Normal
    from bigdemog.model.environment import Environment
    from bigdemog.model.kernel import Kernel
    from bigdemog.model.mesh import Mesh
    from bigdemog.model.model import Model
else:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'bigdemog' has no attribute {name!r}")
        return getattr(import_module(f"bigdemog.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
