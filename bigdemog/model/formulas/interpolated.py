"""A curve or a surface that is given as a table."""

from __future__ import annotations

import re
from collections.abc import Mapping
from math import prod
from typing import Any

import numpy as np

from bigdemog.arrays import Array
from bigdemog.errors import InputError, unknown, warn
from bigdemog.model.formulas.predictors import Predictor
from bigdemog.model.formulas.regressions import inverse_link
from bigdemog.model.inputs import brief, finite_array, is_labelled

_NOT_VARIABLES = re.compile(r"se([._]?fit)?|std[._]?err\w*|(lower|upper|lwr|upr)\w*|unnamed.*|", re.IGNORECASE)
_METHODS = ("cubic", "linear")


class Interpolated(Predictor):
    """A rate or a mean from a table of its values on a grid, such as predictions that were exported from R.

    Give it to a `Kernel` or a distribution, or call it with the columns of the grid as keywords. It interpolates on the
    scale of the link, and then applies the link's inverse. Beyond the table it keeps the value at the edge, and a
    warning says if an axis, a parameter or a mean lies there.

    Parameters
    ----------
    table
        A DataFrame or a dict of columns, with one row for each point of the grid; or a named Series or DataArray.
    value
        The column of values. The default is "fit", or else the last one that is no standard error or bound.
    by
        The columns of the grid, which are named for axes, parameters or drivers. The default is the others.
    link
        "log", "logit" or another link, if the values are on its scale.
    method
        "cubic" for a spline that is cut off at the least and the largest value, or "linear".

    Examples
    --------
    >>> survival = bd.Interpolated({"size": [0, 1, 2, 4], "fit": [-1, 0.5, 1.2, 1.5]}, link="logit")
    >>> float(survival(size=1.5).round(3))
    0.717
    """

    def __init__(
        self, table: Any, value: str | None = None, *, by: Any = None, link: str = "identity", method: str = "cubic"
    ) -> None:
        from pandas import DataFrame, Series

        if method not in _METHODS:
            raise unknown("method", method, _METHODS)
        inverse_link(link)
        table = table.to_series() if is_labelled(table) else table
        try:
            frame = (
                table.rename("fit").reset_index() if isinstance(table, Series) else DataFrame(table).rename(columns=str)
            )
        except (TypeError, ValueError):
            raise InputError(f"the table is {brief(table)}. Give a DataFrame, or a dict of equal columns.") from None
        columns = [name for name in frame.columns if not _NOT_VARIABLES.fullmatch(name)]
        value = value or ("fit" if "fit" in columns or not columns else columns[-1])
        names = [by] if isinstance(by, str) else list(by or (name for name in columns if name != value))
        for name in {value, *names} - set(frame.columns):
            raise unknown("column", name, frame.columns)
        grids, places = (
            zip(*(np.unique(frame[name].tolist(), return_inverse=True) for name in names), strict=True)
            if names
            else ((), ())
        )
        shape = tuple(map(len, grids))
        if not names or len(frame) != prod(shape) or len(set(zip(*places, strict=True))) < len(frame):
            raise InputError(
                f"the table has {len(frame):,} rows for the {prod(shape):,} combinations of "
                f"{', '.join(names) or 'no columns'}. "
                "Give one row for each, or name the columns of the grid with `by`."
            )
        self._values = np.zeros(shape)
        self._values[places] = finite_array(frame[value].to_numpy(), f"the column {value}")
        self._grids = {
            name: x if x.dtype.kind == "U" else finite_array(x, f"the column {name}")
            for name, x in zip(names, grids, strict=True)
        }
        self._unchecked: set[str] = set()
        self.names, self.link, self.method = tuple(names), link, method

    def __repr__(self) -> str:
        return f"<a table over {', '.join(self.names)}>"

    def bound(self, axes: Mapping[str, Any], taken: dict[str, Any]) -> Interpolated:
        found = self.seeing(axes, [name for name, grid in self._grids.items() if grid.dtype.kind == "U"])
        found._unchecked = set(self.names) - set(axes)
        for name, grid in self._grids.items():
            if name in axes and grid.dtype.kind != "U" and len(grid) > 1:
                seen = found._columns({name: axes[name].values}, [name])[0][name]
                if max(grid[0] - seen.min(), seen.max() - grid[-1]) > 1e-6 * np.ptp(grid):
                    warn(
                        f"a table covers {name} from {grid[0]:.4g} to {grid[-1]:.4g}, and the axis runs from "
                        f"{seen.min():.4g} to {seen.max():.4g}. Beyond it, the value at its edge is used."
                    )
        return found

    def _weights(self, name: str, points: Array) -> Array:
        """Interpolation is linear in the values, so along one variable it is a matrix."""
        from scipy.interpolate import make_interp_spline

        grid = self._grids[name]
        if grid.dtype.kind == "U":
            for label in set(map(str, points)) - set(grid):
                raise unknown(f"{name} in a table,", label, grid)
            return np.asarray(1.0 * (points.astype(str)[:, None] == grid))
        if len(grid) == 1:
            return np.ones((len(points), 1))
        degree = min(3 if self.method == "cubic" else 1, len(grid) - 1)
        return np.asarray(make_interp_spline(grid, np.eye(len(grid)), degree)(points.clip(grid[0], grid[-1])))

    def __call__(self, /, **values: Any) -> Any:
        found, places = self._values, []
        for name in self.names:
            columns, shape = self._columns(values, [name])
            points, place = np.unique(columns[name], return_inverse=True)
            grid = self._grids[name]
            if (
                name in self._unchecked
                and grid.dtype.kind != "U"
                and len(points) == 1 < len(grid)
                and not grid[0] <= points[0] <= grid[-1]
            ):
                warn(
                    f"a table covers {name} from {grid[0]:.4g} to {grid[-1]:.4g}. For {points[0]:.4g}, the value at "
                    f"its edge is used."
                )
            found = np.tensordot(found, self._weights(name, points), (0, 1))
            places.append(place.reshape(shape))
        return inverse_link(self.link)(found[tuple(places)].clip(self._values.min(), self._values.max()))


def table_in(curve: Interpolated) -> dict[str, list[Any]]:
    """Its columns, with the values last."""
    grids = np.meshgrid(*curve._grids.values(), indexing="ij")
    value = "value" if "fit" in curve.names else "fit"
    return {name: x.ravel().tolist() for name, x in zip((*curve.names, value), (*grids, curve._values), strict=True)}
