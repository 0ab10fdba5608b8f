"""A fitted model as a rate, or as the mean of a distribution."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from itertools import count
from math import prod
from typing import TYPE_CHECKING, Any

import numpy as np

from bigdemog.arrays import Array, Shape
from bigdemog.errors import InputError, ignoring_others, unknown, warn
from bigdemog.model.formulas.expressions import Expression
from bigdemog.model.formulas.predictors import Predictor
from bigdemog.model.formulas.regressions import Regression, inverse_link
from bigdemog.model.inputs import brief

if TYPE_CHECKING:
    from pandas import DataFrame


class Fitted(Predictor):
    """A fitted model as a rate or a mean.

    A fit can be given as it is; this class only adds options. The coefficients of a statsmodels regression become one
    parameter, and carry their covariance. Anything else with a `predict` method is called with a DataFrame, and brings
    no parameters.

    Parameters
    ----------
    fit
        A statsmodels fit, or any object with `predict`. Where it has `predict_proba`, the chance of its last class is
        used.
    name
        That of the parameter. The default is the response's, followed by "_coefficients".
    variables
        A dict from the fit's variables to the axes, parameters or drivers that they stand for, where the names differ.
        Or a list of names, for an object that does not say what it needs; the default is all the axes.
    offset
        An expression that is added on the scale of the link, such as a driver for the year effect of a mixed model.

    Examples
    --------
    >>> import pandas as pd
    >>> import statsmodels.formula.api as smf
    >>> census = pd.DataFrame({"size": [1, 2, 3, 4, 5, 6], "alive": [0, 1, 0, 1, 1, 1]})
    >>> fit = smf.logit("alive ~ size", census).fit(disp=False)
    >>> model = bd.Model({"size": bd.Mesh(1, 6, 10)}, survival=bd.Kernel(bd.Fitted(fit, "s")))
    >>> model.parameters["s"].round(2).tolist()
    [-2.77, 1.14]
    """

    def __init__(self, fit: Any, name: str | None = None, *, variables: Any = None, offset: str | None = None) -> None:
        if not hasattr(fit, "predict"):
            raise InputError(f"{brief(fit)} has no predict method. Give a fitted model.")
        is_regression = hasattr(getattr(fit, "model", None), "exog_names")
        if is_regression and not hasattr(fit, "params"):
            raise InputError("the regression has not been fitted. Give what its fit() returns.")
        self._fit, self._regression = fit, Regression(fit) if is_regression else None
        own = self._regression.variables if self._regression else list(getattr(fit, "feature_names_in_", ()))
        if isinstance(variables, Mapping):
            for each in variables.keys() - set(own) if own else ():
                raise unknown("variable of the fit,", each, own)
            self._variables = {each: variables.get(each, each) for each in own or variables}
        else:
            listed = [variables] if isinstance(variables, str) else list(variables or own)
            if own and len(listed) != len(own):
                raise InputError(f"the fit has the variables {', '.join(own)}. Give a name for each, or a dict.")
            self._variables = dict(zip(own or listed, listed, strict=True))
        self._is_linear, self._name = bool(self._regression and self._regression.link), name
        self._offset = None if offset is None else Expression(str(offset))
        if offset is not None and not self._is_linear:
            raise InputError("an offset needs a statsmodels regression, whose link is known. Leave it out.")
        self._ranges: dict[str, tuple[float, float]] = {}
        self._is_spread = False

    def __repr__(self) -> str:
        return f"<{'the residual sd of ' * self._is_spread}a fit on {', '.join(self._variables.values()) or 'nothing'}>"

    @property
    def optional(self) -> tuple[str, ...]:  # type: ignore[override]
        return (self._name + "_sd" * self._is_spread,) if self._name and self._is_linear else ()

    @property
    def names(self) -> tuple[str, ...]:  # type: ignore[override]
        own = () if self._is_spread else (*self._variables.values(), *(self._offset.names if self._offset else ()))
        return tuple(dict.fromkeys([*own, *self.optional]))

    @property
    def estimates(self) -> dict[str, tuple[Any, Array]]:
        if not (self._regression and self.optional):
            return {}
        if self._is_spread:
            sd = float(np.sqrt(self._fit.scale))
            return {self.optional[0]: (sd, np.array([[sd**2 / (2 * self._fit.df_resid)]]))}
        return {self.optional[0]: (self._regression.coefficients, self._regression.covariance)}

    @property
    def terms(self) -> dict[str, list[str]]:
        return {name: self._regression.terms for name in self.optional if self._regression and not self._is_spread}

    def _cover(self, axes: Mapping[str, Any]) -> None:
        """Hold a spline at the ends of its data if it cannot go beyond them."""
        assert self._regression is not None
        numeric = [x for x, axis in self._variables.items() if x not in self._regression.factors and axis in axes]
        others = [x for x, name in self._variables.items() if name not in axes and x not in self._regression.factors]
        usual = {self._variables[x]: np.mean(self._regression.range_of(x)) for x in others}
        values = usual | dict(
            zip(
                names := [x for x in self._variables.values() if x in axes],
                np.ix_(*(_ends(axes[x].values) for x in names)),
                strict=True,
            )
        )
        if not values.keys() >= set(self._variables.values()):
            return
        try:
            self._design(values)
        except InputError:
            self._ranges = {name: self._regression.range_of(name) for name in numeric}
            self._design(values)
            for name in numeric:
                held, self._ranges = self._ranges, {other: x for other, x in self._ranges.items() if other != name}
                try:
                    self._design(values)
                except InputError:
                    self._ranges = held
            stated = ", ".join(f"{name} from {low:.4g} to {high:.4g}" for name, (low, high) in self._ranges.items())
            warn(
                f"the fit of {self._regression.response} has a spline that ends with its data ({stated}), so beyond "
                "those it is held at its last value. To extend it, give bs() bounds, or use cr()."
            )

    def bound(self, axes: Mapping[str, Any], taken: dict[str, Any]) -> Fitted:
        regression, found = self._regression, copy.copy(self)
        if not self._variables and not regression:
            found._variables = dict(zip(axes, axes, strict=True))
        found = found.seeing(axes, [self._variables[x] for x in regression.factors] if regression else axes)
        if regression and self._is_linear:
            names = (
                [self._name]
                if self._name
                else (f"{regression.response}_coefficients{i if i > 1 else ''}" for i in count(1))
            )
            found._name = next((name for name in names if taken.setdefault(name, self._fit) is self._fit), None)
            if not found._name:
                raise InputError(f"two fits are named {self._name}. Rename one.")
            if not self._is_spread and not self._ranges:
                found._cover(axes)
        if regression and not self._is_spread:
            regression.require_rows_apart()
            for concern in regression.concerns(bool(self._offset)):
                warn(f"the fit of {regression.response} {concern}")
        return found

    def _table(self, values: Mapping[str, Any]) -> tuple[DataFrame, Shape]:
        from pandas import DataFrame

        columns, shape = self._columns(values, list(self._variables.values()))
        table = DataFrame({name: columns[source] for name, source in self._variables.items()}, range(prod(shape)))
        for name, ends in self._ranges.items():
            table[name] = table[name].clip(*ends)
        return table, shape

    def _design(self, values: Mapping[str, Any]) -> Array:
        """It is kept, since a draw of the coefficients does not change it."""
        assert self._regression is not None
        key = [(x.shape, x.tobytes()) for x in (np.asarray(values[name]) for name in self._variables.values())]
        if (kept := getattr(self, "_kept", None)) is None or kept[0] != (key, self._ranges):
            table, shape = self._table(values)
            try:
                with ignoring_others():
                    rows = self._regression.design(table)
            except Exception as error:
                reason = str(error).partition("\n")[0]
                raise InputError(
                    f"the fit of {self._regression.response} cannot predict for these states: {reason}"
                ) from None
            self._kept = kept = (key, self._ranges), rows.reshape(*shape, -1)
        return np.asarray(kept[1])

    def __call__(self, /, **values: Any) -> Any:
        if not (self._regression and self._regression.link):
            table, shape = self._table(values)
            if hasattr(self._fit, "predict_proba"):
                return np.asarray(self._fit.predict_proba(table))[:, -1].reshape(shape)
            return np.asarray(self._fit.predict(table)).reshape(shape)
        given = values.get(self.optional[0]) if self.optional else None
        if self._is_spread:
            return np.sqrt(self._fit.scale) if given is None else given
        design = self._design(values)
        if given is not None and np.shape(given) != design.shape[-1:]:
            raise InputError(
                f"{self._name} has the shape {np.shape(given)}. Give one number for each of {self._regression.terms}."
            )
        linear = (design * (self._regression.coefficients if given is None else given)).sum(axis=-1)
        if self._offset:
            linear = linear + self._offset(**{name: values[name] for name in self._offset.names if name in values})
        return inverse_link(self._regression.link)(linear)


def _ends(values: Array) -> Array:
    return values if len(values) < 50 else values[[0, len(values) // 2, -1]]


def residual_sd(fit: Any) -> Fitted:
    """That of a regression with normal errors, as a quantity with its own parameter."""
    found = copy.copy(fit) if isinstance(fit, Fitted) else Fitted(fit) if hasattr(fit, "predict") else None
    if not (found and found._is_linear and found._regression and found._regression.has_normal_errors):
        raise InputError("the sd is left out, and the mean is no unweighted regression with normal errors. Give an sd.")
    found._is_spread = True
    return found
