"""The database as a user sees it."""

from __future__ import annotations

from collections.abc import Collection
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING

from bigdemog.errors import InputError, located, unknown
from bigdemog.files.padrino.building import build
from bigdemog.files.padrino.levels import Level, label, levels_of
from bigdemog.files.padrino.tables import Records, read_tables
from bigdemog.files.tables import as_path
from bigdemog.model.model import Model, with_caveats

if TYPE_CHECKING:
    from pandas import DataFrame


class Padrino:
    """Published integral projection models, from `read_padrino`. `metadata` is indexed by their ipm_id."""

    def __init__(self, metadata: DataFrame, models: dict[str, Records]) -> None:
        self.metadata, self._models = metadata, models

    def __len__(self) -> int:
        return len(self._models)

    def __repr__(self) -> str:
        return f"PADRINO database of {len(self):,} models"

    def _records(self, ipm_id: str) -> Records:
        if not isinstance(ipm_id, str) or ipm_id not in self._models:
            raise unknown("ipm_id", ipm_id, self._models)
        return self._models[ipm_id]

    def levels(self, ipm_id: str) -> list[Level]:
        """The keywords for `model` of each parameter set, such as {"yr": 2013}. A model without any has [{}]."""
        return levels_of(self._records(ipm_id)["ParSetIndices"])

    def kernels(self, ipm_id: str) -> dict[str, str]:
        """The formula of each kernel, as published."""
        return {each["kernel_id"]: each["formula"] for each in self._records(ipm_id)["IpmKernels"]}

    @cached_property
    def targets(self) -> DataFrame:
        """The published growth rates: `ipm_id`, `level` (the keywords for `model`), and `growth_rate`."""
        from pandas import DataFrame

        rows = []
        for ipm_id, records in self._models.items():
            for target in records["TestTargets"]:
                levels = {f"lambda_{label(each)}" if each else "lambda": each for each in self.levels(ipm_id)}
                if (name := target["target_name"]) not in levels:
                    raise InputError(f"{target.where}: {unknown('target', name, levels)}")
                rows.append((ipm_id, levels[name], target.number("target_value")))
        return DataFrame(rows, columns=["ipm_id", "level", "growth_rate"])

    def model(
        self, ipm_id: str, /, *, births: Collection[str] | None = None, eviction: str | None = None, **level: int | str
    ) -> Model:
        """A model, on its published mesh.

        Parameters
        ----------
        births
            The kernels that are reproduction; the others are survival. By default these are F and C, if the only
            other kernel is P. Any other model has only A, with a warning.
        eviction
            A rule for the meshes, as for `Mesh`, in place of the published one.
        **level
            For a model with parameter sets, the value of each, such as `yr=2013`. See `levels`.
        """
        records = self._records(ipm_id)
        with located(f"model {ipm_id}"):
            return with_caveats(lambda: build(records, level, births, eviction))


def read_padrino(folder: str | PathLike[str]) -> Padrino:
    """The PADRINO database of integral projection models.

    The tables are read at once, and each model is built on demand from its published formulas, on its published mesh.

    Parameters
    ----------
    folder
        The file pdb.rda, a workbook, or a folder of the tab-separated tables, such as Metadata.txt.

    Returns
    -------
    Padrino
        `metadata` is a pandas DataFrame indexed by ipm_id, and `model(ipm_id)` builds a `Model`. `levels(ipm_id)` lists
        the keywords that `model` takes for each parameter set, such as a year. `kernels(ipm_id)` gives the published
        formulas, and `targets` is a table of the published growth rates.

    Examples
    --------
    >>> tables = {  # One made-up model. A semicolon stands for a tab, and a bar starts a row.
    ...     "Metadata": "species_accepted;eviction_used;evict_type;has_time_lag;has_age;has_dd;is_periodic"
    ...     "|Planta_ficta;FALSE;NA;FALSE;FALSE;FALSE;FALSE",
    ...     "StateVectors": "expression;n_bins|n_size;50",
    ...     "ContinuousDomains": "state_variable;lower;upper|size;0;8",
    ...     "IntegrationRules": "state_variable;n_meshpoints;integration_rule|size;50;midpoint",
    ...     "IpmKernels": "kernel_id;formula;model_family;domain_start;domain_end"
    ...     "|P;P = s * g;CC;size;size|F;F = b * d;CC;size;size",
    ...     "VitalRateExpr": "demographic_parameter;formula;model_type;kernel_id"
    ...     "|Growth;g = Norm(2 + 0.5 * size_1, 0.4);Substituted;P"
    ...     "|Fecundity;d = Norm(3, 0.4);Substituted;F",
    ...     "ParameterValues": "parameter_name;parameter_value|s;0.7|b;0.4",
    ...     "EnvironmentalVariables": "vr_expr_name;env_function",
    ...     "ParSetIndices": "env_variable;vr_expr_name;range;kernel_id;drop_levels",
    ... }
    >>> for name, text in tables.items():
    ...     _ = Path(f"{name}.txt").write_text(("ipm_id;" + text).replace("|", "\\nx1;").replace(";", "\\t"))
    >>> round(bd.growth(bd.read_padrino(".").model("x1")).rate, 4)
    1.1
    """
    return Padrino(*read_tables(as_path(folder)))
