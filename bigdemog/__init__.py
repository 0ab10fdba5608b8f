"""Growth, life histories and extinction risk for large structured population models."""

from importlib import import_module
from typing import TYPE_CHECKING

from bigdemog.version import __version__ as __version__

__all__ = [
    "Ages",
    "Beta",
    "BigdemogError",
    "BigdemogWarning",
    "Ceiling",
    "Classes",
    "Density",
    "Deterministic",
    "Driver",
    "Environment",
    "Family",
    "Fluctuations",
    "Gamma",
    "Kernel",
    "LogNormal",
    "Mesh",
    "Mixture",
    "Model",
    "Normal",
    "Offspring",
    "Parts",
    "Reward",
    "SkewNormal",
    "StudentT",
    "Vacancies",
    "branching",
    "by_environment",
    "climate_sensitivity",
    "demographic_variance",
    "diffusion",
    "environmental_variance",
    "equilibrium",
    "estimate",
    "eviction",
    "example",
    "first_passage",
    "fixation",
    "fundamental_matrix",
    "growth",
    "homogeneous",
    "life_table",
    "lifetime_reproduction",
    "lifetime_reward",
    "load",
    "longevity",
    "ltre",
    "maturity",
    "project",
    "quasi_stationary",
    "random_ltre",
    "read_compadre",
    "read_life_table",
    "read_matrices",
    "read_matrix",
    "read_padrino",
    "read_table",
    "refine",
    "renewal",
    "report",
    "save",
    "scan",
    "simulate",
    "spectrum",
    "stochastic_growth",
    "structure",
    "sweep",
    "transients",
    "variance_components",
    "visits",
]

# Each name is imported when it is first used, so that the command line starts quickly.
_HOMES = {
    "branching": "analyses.branching",
    "variance_components": "analyses.components",
    "demographic_variance": "analyses.demographic",
    "diffusion": "analyses.diffusion",
    "environmental_variance": "analyses.environmental",
    "by_environment": "analyses.environments",
    "estimate": "analyses.estimation",
    "fixation": "analyses.fixation",
    "growth": "analyses.growth",
    "life_table": "analyses.life_table",
    "longevity": "analyses.longevity",
    "ltre": "analyses.ltre",
    "random_ltre": "analyses.ltre",
    "eviction": "analyses.meshing",
    "refine": "analyses.meshing",
    "first_passage": "analyses.passage",
    "maturity": "analyses.passage",
    "homogeneous": "analyses.pooling",
    "renewal": "analyses.renewal",
    "lifetime_reproduction": "analyses.reproduction",
    "Reward": "analyses.rewards",
    "lifetime_reward": "analyses.rewards",
    "stochastic_growth": "analyses.stochastic_growth",
    "quasi_stationary": "analyses.structure",
    "spectrum": "analyses.structure",
    "structure": "analyses.structure",
    "sweep": "analyses.sweep",
    "transients": "analyses.transients",
    "fundamental_matrix": "analyses.visits",
    "visits": "analyses.visits",
    "BigdemogError": "errors",
    "BigdemogWarning": "errors",
    "read_compadre": "files.compadre",
    "example": "files.gallery",
    "read_life_table": "files.life_tables",
    "read_matrix": "files.matrix_files",
    "read_matrices": "files.matrix_files",
    "load": "files.model_file",
    "read_padrino": "files.padrino.database",
    "save": "files.saving",
    "scan": "files.scan",
    "read_table": "files.tables",
    "Ages": "model.axes",
    "Classes": "model.axes",
    "Beta": "model.distributions",
    "Deterministic": "model.distributions",
    "Family": "model.distributions",
    "Gamma": "model.distributions",
    "LogNormal": "model.distributions",
    "Mixture": "model.distributions",
    "Normal": "model.distributions",
    "SkewNormal": "model.distributions",
    "StudentT": "model.distributions",
    "Driver": "model.drivers",
    "Environment": "model.environment",
    "Fluctuations": "model.fluctuations",
    "Kernel": "model.kernel",
    "Mesh": "model.mesh",
    "Model": "model.model",
    "Offspring": "model.offspring",
    "Parts": "model.parts",
    "Ceiling": "model.regulation",
    "Vacancies": "model.regulation",
    "Density": "model.user_density",
    "climate_sensitivity": "simulation.climate",
    "simulate": "simulation.simulation",
    "equilibrium": "simulation.skeleton",
    "project": "simulation.skeleton",
    "report": "summary.reporting",
}

if TYPE_CHECKING:
    from bigdemog.analyses.branching import branching
    from bigdemog.analyses.components import variance_components
    from bigdemog.analyses.demographic import demographic_variance
    from bigdemog.analyses.diffusion import diffusion
    from bigdemog.analyses.environmental import environmental_variance
    from bigdemog.analyses.environments import by_environment
    from bigdemog.analyses.estimation import estimate
    from bigdemog.analyses.fixation import fixation
    from bigdemog.analyses.growth import growth
    from bigdemog.analyses.life_table import life_table
    from bigdemog.analyses.longevity import longevity
    from bigdemog.analyses.ltre import ltre, random_ltre
    from bigdemog.analyses.meshing import eviction, refine
    from bigdemog.analyses.passage import first_passage, maturity
    from bigdemog.analyses.pooling import homogeneous
    from bigdemog.analyses.renewal import renewal
    from bigdemog.analyses.reproduction import lifetime_reproduction
    from bigdemog.analyses.rewards import Reward, lifetime_reward
    from bigdemog.analyses.stochastic_growth import stochastic_growth
    from bigdemog.analyses.structure import quasi_stationary, spectrum, structure
    from bigdemog.analyses.sweep import sweep
    from bigdemog.analyses.transients import transients
    from bigdemog.analyses.visits import fundamental_matrix, visits
    from bigdemog.errors import BigdemogError, BigdemogWarning
    from bigdemog.files.compadre import read_compadre
    from bigdemog.files.gallery import example
    from bigdemog.files.life_tables import read_life_table
    from bigdemog.files.matrix_files import read_matrices, read_matrix
    from bigdemog.files.model_file import load
    from bigdemog.files.padrino.database import read_padrino
    from bigdemog.files.saving import save
    from bigdemog.files.scan import scan
    from bigdemog.files.tables import read_table
    from bigdemog.model.axes import Ages, Classes
    from bigdemog.model.distributions import (
        Beta,
        Deterministic,
        Family,
        Gamma,
        LogNormal,
        Mixture,
        Normal,
        SkewNormal,
        StudentT,
    )
    from bigdemog.model.drivers import Driver
    from bigdemog.model.environment import Environment
    from bigdemog.model.fluctuations import Fluctuations
    from bigdemog.model.kernel import Kernel
    from bigdemog.model.mesh import Mesh
    from bigdemog.model.model import Model
    from bigdemog.model.offspring import Offspring
    from bigdemog.model.parts import Parts
    from bigdemog.model.regulation import Ceiling, Vacancies
    from bigdemog.model.user_density import Density
    from bigdemog.simulation.climate import climate_sensitivity
    from bigdemog.simulation.simulation import simulate
    from bigdemog.simulation.skeleton import equilibrium, project
    from bigdemog.summary.reporting import report
else:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'bigdemog' has no attribute {name!r}")
        return getattr(import_module(f"bigdemog.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
