"""How much of PADRINO is rebuilt. The variable BIGDEMOG_PADRINO gives the folder of its tables."""

import os

import bigdemog as bd
from bigdemog.errors import quietly

#: The difference from a published growth rate that the database itself accepts.
TOLERANCE = 0.03


class Padrino:
    timeout = 900

    def setup(self):
        if "BIGDEMOG_PADRINO" not in os.environ:
            raise NotImplementedError
        self.database = bd.read_padrino(os.environ["BIGDEMOG_PADRINO"])

    def _model(self, ipm_id, level):
        try:
            return self.database.model(ipm_id, **level)
        except bd.BigdemogError:
            return None

    def track_models_built(self):
        """Those that build at every level of their parameter sets."""
        with quietly():
            return sum(
                all(self._model(ipm_id, level) is not None for level in self.database.levels(ipm_id))
                for ipm_id in self.database.metadata.index
            )

    def track_targets_met(self):
        with quietly():
            return sum(
                (model := self._model(ipm_id, level)) is not None
                and abs(bd.growth(model).rate - published) <= TOLERANCE
                for ipm_id, level, published in self.database.targets.itertuples(index=False)
            )

    track_models_built.unit = "models"
    track_targets_met.unit = "growth rates"
