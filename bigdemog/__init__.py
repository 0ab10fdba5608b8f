"""Growth, life histories and extinction risk for large structured population models."""

import lazy_loader

from bigdemog.former_names import keep_former_modules
from bigdemog.version import __version__ as __version__

# Each name in __init__.pyi is imported when it is first used, so that the command line starts quickly.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

keep_former_modules()
