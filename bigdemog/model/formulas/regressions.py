"""What is read from a statsmodels fit: its variables, its design matrix, its coefficients and its link."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from bigdemog.arrays import Array
from bigdemog.errors import InputError, ignoring_others, unknown

if TYPE_CHECKING:
    from pandas import DataFrame

_INVERSE_LINKS: dict[str, Callable[[Any], Any]] = {
    "identity": lambda x: x,
    "log": np.exp,
    "logit": special.expit,
    "probit": special.ndtr,
    "cloglog": lambda x: -np.expm1(-np.exp(x)),
    "loglog": lambda x: np.exp(-np.exp(-x)),
    "cauchy": lambda x: 0.5 + np.arctan(x) / np.pi,
    "inverse": lambda x: 1 / x,
    "sqrt": lambda x: x**2,
    "inverse square": lambda x: x**-0.5,
}
_SPECIFICATIONS = ("model_spec", "design_info", "model_spec_linear", "design_info_linear")
_CONSTANTS = ("const", "Intercept")


def inverse_link(name: str) -> Callable[[Any], Any]:
    if name not in _INVERSE_LINKS:
        raise unknown("link", name, _INVERSE_LINKS)
    return _INVERSE_LINKS[name]


class Regression:
    """The predictions of a fit are inverse_link(design · coefficients). `link` is None if they are not."""

    def __init__(self, fit: Any) -> None:
        self.fit, model = fit, fit.model
        if not hasattr(fit, "cov_params") or hasattr(fit, "vcp_mean"):
            raise InputError(
                f"{type(model).__name__} is not read. Give its coefficients as parameters, or an Interpolated table."
            )
        self._smoother: Any = getattr(model, "smoother", None)
        self.frame: Any = getattr(model.data, "frame", None)
        self.response = re.sub(r"\W+", "_", str(model.endog_names)).strip("_")
        self.terms = [str(each) for each in (model.exog_names or ())[: np.shape(model.exog)[1]]]
        smooth = list(getattr(self._smoother, "variable_names", ()))
        formula = getattr(model, "formula", None) or getattr(model, "formula_linear", None)
        if self.frame is not None and formula:
            words = re.findall(r"(?<![\w.])[^\W\d]\w*(?![\w.]|\s*(?:\(|=[^=]))", str(formula).partition("~")[2])
            self.variables = list(dict.fromkeys([*(each for each in words if each in self.frame), *smooth]))
            self._linear: list[str] | None = None
        else:
            self._linear = self.terms[: len(self.terms) - getattr(self._smoother, "dim_basis", 0)]
            self.variables = [*(each for each in self._linear if each not in _CONSTANTS), *smooth]
        #: The variables that are categories.
        self.factors = [
            x for x in self.variables if any(re.search(rf"(^|:)(C\({x}\b[^:]*|{x})\[", t) for t in self.terms)
        ]
        if self._linear is None:
            self.factors += [
                x for x in self.variables if x in self.frame and np.asarray(self.frame[x]).dtype.kind in "OU"
            ]
        self.link = self._link()

    @property
    def has_normal_errors(self) -> bool:
        """Whether the fit's `scale` is the variance of every record about its mean."""
        model = self.fit.model
        weights = (getattr(model, name, None) for name in ("weights", "var_weights"))
        is_normal = type(getattr(model, "family", None)).__name__ in ("NoneType", "Gaussian")
        is_known = type(model).__name__ in ("OLS", "WLS", "GLM", "GLMGam", "GEE", "MixedLM")
        return is_known and is_normal and all(each is None or np.all(each == 1) for each in weights)

    def concerns(self, has_offset: bool) -> Iterator[str]:
        """What the fit has that its predictions leave out, or may be mistaken for."""
        model = self.fit.model
        if hasattr(self.fit, "cov_re") and not has_offset:
            yield "is used without its random effects. Add them with `offset` in Fitted."
        elif not has_offset and any(np.any(getattr(model, name, None)) for name in ("offset", "exposure")):
            yield "is used without its offset, or for an exposure of 1. State yours with `offset` in Fitted."
        if not self.link:
            yield "is no plain regression, so it brings no parameters, and errors and draws leave out its uncertainty."
        if isinstance(names := model.endog_names, list) and str(names[0]).endswith("]"):
            yield f"predicts the chance of {names[0]}. If you mean the other, code the response as 1 and 0."

    def require_rows_apart(self) -> None:
        from pandas import DataFrame

        if self._linear is None and self.link and self.variables and set(self.variables) <= set(self.frame):
            rows = DataFrame(self.frame)[self.variables].dropna()[:40]
            with ignoring_others():
                alone, together = self.design(rows[:7]), self.design(rows)[:7]
            if not np.allclose(alone, together):
                raise InputError(
                    f"the formula of {self.response} takes a mean or the like of its data, which would be taken "
                    f"again over "
                    "the states. Use center() or standardize(), or transform the column before the fit."
                )

    @property
    def coefficients(self) -> Array:
        return np.asarray(self.fit.params, float)[: len(self.terms)]

    @property
    def covariance(self) -> Array:
        count = len(self.terms)
        try:
            return np.asarray(self.fit.cov_params(), float)[:count, :count]
        except (ValueError, AttributeError):
            return np.full((count, count), np.nan)

    def _link(self) -> str | None:
        """The one that gives the fit's own predictions for its own data."""
        rows = np.asarray(self.fit.model.exog, float)[:50]
        with suppress(Exception), ignoring_others(), np.errstate(all="ignore"):
            theirs = np.asarray(self.fit.model.predict(np.asarray(self.fit.params), rows))
            for name, inverse in _INVERSE_LINKS.items():
                if theirs.shape == (len(rows),) and np.allclose(inverse(rows @ self.coefficients), theirs, 1e-9, 0):
                    return name
        return None

    def design(self, table: DataFrame) -> Array:
        model, parts = self.fit.model, []
        if self._linear is not None:
            parts += [np.ones(len(table)) if name in _CONSTANTS else table[name] for name in self._linear]
        else:
            places = (getattr(each, name, None) for each in (model.data, model) for name in _SPECIFICATIONS)
            specification = next(each for each in places if each is not None)
            if hasattr(specification, "get_model_matrix"):
                parts.append(specification.get_model_matrix(table))
            else:
                parts += import_module("patsy").build_design_matrices([specification], table, NA_action="raise")
        if self._smoother is not None:
            parts.append(self._smoother.transform(table[list(self._smoother.variable_names)].to_numpy()))
        return np.column_stack([np.asarray(each, float) for each in parts])

    def range_of(self, name: str) -> tuple[float, float]:
        """That of a variable in the data."""
        if name in (smooth := list(getattr(self._smoother, "variable_names", ()))):
            values = self._smoother.x[:, smooth.index(name)]
        else:
            values = self.frame[name] if self._linear is None else self.fit.model.exog[:, self.terms.index(name)]
        return float(np.nanmin(values)), float(np.nanmax(values))
