"""Distributions for the new value of a continuous trait. Every argument may vary with the state, as a rate does."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from scipy import special

from bigdemog.arrays import Array
from bigdemog.errors import InputError, unknown
from bigdemog.model.formulas.fitted import residual_sd
from bigdemog.model.inputs import brief, number
from bigdemog.model.mesh import Mesh
from bigdemog.model.moves import coarse_grids, sampled_grids
from bigdemog.model.moves.bands import AT_NODES, Bell, Extent, LogBell
from bigdemog.model.moves.coarse_grids import CoarseGrid
from bigdemog.model.moves.densities import Distribution, mesh_of
from bigdemog.model.moves.rule import Built
from bigdemog.model.states.quantities import Quantity, Scope
from bigdemog.operators.product import Product

#: The mass that the tails of a density may lose when its band is cut.
TOLERANCE = 1e-12
# On fewer cells, the mean of a move over years is held as a plain band.
_FINE_MESH = 300


def checked_tolerance(tolerance: Any) -> float:
    if not 0 <= number(tolerance, "tolerance") < 0.1:
        raise InputError(f"tolerance is {tolerance}. Give the mass that the tails may lose, such as 1e-9.")
    return float(tolerance)


class Normal(Bell, Distribution):
    """A move along a mesh in which the new value is normal.

    The density of the new value y is exp(−(y − mean)² / (2 sd²)) / (sd √(2π)). Give it to a `Kernel` under the name of
    a `Mesh` axis, for growth or for the size of offspring.

    Parameters
    ----------
    mean
        The mean of the new value: a number, an expression, a function of axes and parameters, an array, or a fit.
    sd
        Its standard deviation, above 0, in any of the same forms. If the mean is a statsmodels regression with normal
        errors, the default sd is that of its residuals. Otherwise it must be given.

    Examples
    --------
    >>> growing = bd.Kernel(1, size=bd.Normal("1 + 0.8 * size", 0.3))
    >>> model = bd.Model({"size": bd.Mesh(0, 10, 100)}, survival=growing)
    >>> after = bd.project(model, {"size": 2.05}, 1).sel(time=1)  # one individual, a step later
    >>> round(float((after * after["size"]).sum()), 2)  # its mean size
    2.64
    """

    positive = ("sd",)

    def __init__(self, mean: Any, sd: Any = None) -> None:
        super().__init__(mean=mean, sd=residual_sd(mean) if sd is None else sd)

    def coarse_grid(self, mesh: Mesh, arguments: Sequence[Array]) -> CoarseGrid | None:
        return coarse_grids.for_normal(self, mesh, arguments, logarithmic=False)

    def grid_for_all(self, scopes: Iterable[Scope], axis: str) -> CoarseGrid | None:
        ends = []
        for scope in scopes:
            mesh, grids = mesh_of(scope, axis), [each(scope) for each in self.arguments.values()]
            ends += [[grid.min() for grid in grids], [grid.max() for grid in grids]]
        (low, narrow), (high, wide) = np.min(ends, axis=0), np.max(ends, axis=0)
        if mesh.rule not in AT_NODES or mesh.size < _FINE_MESH:
            return None
        return self.coarse_grid(mesh, [np.array([low, low, high, high]), np.array([narrow, wide] * 2)])

    def has_products(self, scope: Scope, axis: str) -> bool:
        mesh = scope.space.axes[axis]
        return isinstance(mesh, Mesh) and mesh.rule in AT_NODES and mesh.eviction in ("rescale", "none")

    def pulled(self, scope: Scope, axis: str, built: Built, left: Array) -> list[Any]:
        # The derivative of a column is the column times a polynomial in the new value.
        mesh = mesh_of(scope, axis)
        middle = (mesh.lower + mesh.upper) / 2
        x, (mean, sd) = scope.grid_of(axis) - middle, (each(scope) for each in self.arguments.values())
        mean, of_sd = mean - middle, bool(scope.parameters.keys() & self.arguments["sd"].names)

        def moments(y: Array) -> list[Any]:
            back = Product(y.shape, built.factors).apply
            zeroth, first = back(y, True), back(x * y, True)
            return [zeroth, first - mean * zeroth, of_sd and back(x * x * y, True) - mean * (2 * first - mean * zeroth)]

        zeroth, first, second = moments(left)
        usual = [0, 0, sd * sd]
        if mesh.eviction == "rescale":
            involved = built.factors[-1].as_move().involved
            usual = moments(np.ones([n if each in involved else 1 for each, n in enumerate(left.shape)]))
        return [(first - zeroth * usual[1]) / sd**2, of_sd and (second - zeroth * usual[2]) / sd**3, zeroth]


class Family(Distribution):
    """A move along a mesh by any continuous family of `scipy.stats`.

    The new value is `loc` + `scale` × a variable of the family's standard form. Each argument of the distribution may
    vary with the state, as a rate does: it is a number, an expression, an array, or a function of axes and parameters.

    Parameters
    ----------
    family
        The family or its name, such as `scipy.stats.weibull_min`; or a frozen distribution.
    *shapes, **arguments
        Its shape parameters, in order or by SciPy's names, and `loc` and `scale`, which are 0 and 1 by default.
    tolerance
        The move leaves out the far tails, where the two together hold this much mass. At least 0, and below 0.1.

    Examples
    --------
    >>> growing = bd.Kernel(1, size=bd.Family("gumbel_r", loc="1 + size", scale=0.4))
    >>> model = bd.Model({"size": bd.Mesh(0, 10, 100)}, survival=growing)
    >>> after = bd.project(model, {"size": 2.05}, 1).sel(time=1)  # one individual, a step later
    >>> round(float((after * after["size"]).sum()), 2)  # its mean size
    3.28
    """

    positive: tuple[str, ...] = ("scale",)

    def __init__(self, family: Any, /, *shapes: Any, tolerance: float = TOLERANCE, **arguments: Any) -> None:
        from scipy import stats

        if isinstance(family, str):
            known = {name: each for name, each in vars(stats).items() if isinstance(each, stats.rv_continuous)}
            if family not in known:
                raise unknown("family of scipy.stats", family, known)
            family = known[family]
        if hasattr(family, "dist"):
            family, shapes, arguments = family.dist, family.args, family.kwds | arguments
        if not isinstance(family, stats.rv_continuous):
            raise InputError(f"the family is {brief(family)}. Give a continuous one of scipy.stats, such as gumbel_r.")
        names = [*(family.shapes.split(", ") if family.shapes else ()), "loc", "scale"]
        given = {"loc": 0, "scale": 1} | dict(zip(names, shapes, strict=False)) | arguments
        if set(given) != set(names) or len(shapes) > len(names):
            raise InputError(f"{family.name} takes the arguments {', '.join(names)}. Give each shape, and no others.")
        self._set_up(family, tolerance, **{name: given[name] for name in names})

    def _set_up(self, family: Any, tolerance: float, **arguments: Any) -> None:
        Distribution.__init__(self, **arguments)
        self._family, self.tolerance = family, checked_tolerance(tolerance)

    def _for_scipy(self, *arguments: Array) -> Sequence[Array | float]:
        return arguments

    def _call(self, method: str, x: Any, arguments: Sequence[Array]) -> Array:
        from scipy import stats

        family = getattr(stats, self._family) if isinstance(self._family, str) else self._family
        return np.asarray(getattr(family, method)(x, *self._for_scipy(*arguments)))

    def centre_and_spread(self, *arguments: Array) -> tuple[Array, Array]:
        lower, median, upper = (self._call("ppf", q, arguments) for q in (0.25, 0.5, 0.75))
        return median, (upper - lower) / 1.349

    def window(self, nearest: Array, *arguments: Array) -> tuple[Array, Array]:
        return self._call("ppf", self.tolerance / 2, arguments), self._call("isf", self.tolerance / 2, arguments)

    def log_density(self, x: Array, *arguments: Array) -> Array:
        return self._call("logpdf", x, arguments)

    def log_constant(self, *arguments: Array) -> Array | float:
        return 0.0

    def log_tails(self, x: Array | float, *arguments: Array) -> tuple[Array, Array]:
        return np.log(self._call("cdf", x, arguments)), np.log(self._call("sf", x, arguments))

    def coarse_grid(self, mesh: Mesh, arguments: Sequence[Array]) -> CoarseGrid | None:
        # A band that the user has cut short is not smooth.
        return None if self.tolerance > TOLERANCE else self._coarse_grid(mesh, arguments)

    def _coarse_grid(self, mesh: Mesh, arguments: Sequence[Array]) -> CoarseGrid | None:
        return sampled_grids.for_smooth(self, mesh, arguments)


def family_name(distribution: Family) -> str:
    """Its name in `scipy.stats`."""
    return str(getattr(distribution._family, "name", distribution._family))


class LogNormal(Family):
    """A move along a mesh in which the log of the new value is normal.

    The new value is positive, with median exp(meanlog) and mean exp(meanlog + sdlog² / 2). Each argument of the
    distribution may vary with the state, as a rate does: it is a number, an expression, an array, or a function of axes
    and parameters.

    Parameters
    ----------
    meanlog
        The mean of the natural log of the new value.
    sdlog
        The standard deviation of that log, above 0.
    tolerance
        The move leaves out the far tails, where the two together hold this much mass. At least 0, and below 0.1.

    Examples
    --------
    >>> growing = bd.Kernel(1, size=bd.LogNormal("log(1 + size)", 0.2))
    >>> model = bd.Model({"size": bd.Mesh(0, 10, 100)}, survival=growing)
    >>> after = bd.project(model, {"size": 2.05}, 1).sel(time=1)  # one individual, a step later
    >>> round(float((after * after["size"]).sum()), 2)  # its mean size
    3.11
    """

    positive = ("sdlog",)

    def __init__(self, meanlog: Any, sdlog: Any, *, tolerance: float = TOLERANCE) -> None:
        self._set_up("lognorm", tolerance, meanlog=meanlog, sdlog=sdlog)

    def _for_scipy(self, *arguments: Array) -> Sequence[Array | float]:
        return arguments[1], 0.0, np.exp(arguments[0])

    def centre_and_spread(self, *arguments: Array) -> tuple[Array, Array]:
        return LogBell().centre_and_spread(*arguments)

    def window(self, nearest: Array, *arguments: Array) -> tuple[Array, Array]:
        reach = -special.ndtri(self.tolerance / 2) * arguments[1]
        return np.exp(arguments[0] - reach), np.exp(arguments[0] + reach)

    def log_density(self, x: Array, *arguments: Array) -> Array:
        return LogBell().log_density(x, *arguments)

    def log_constant(self, *arguments: Array) -> Array:
        return LogBell().log_constant(*arguments)

    def log_tails(self, x: Array | float, *arguments: Array) -> tuple[Array, Array]:
        return LogBell().log_tails(x, *arguments)

    def _coarse_grid(self, mesh: Mesh, arguments: Sequence[Array]) -> CoarseGrid | None:
        return coarse_grids.for_normal(LogBell(), mesh, arguments, logarithmic=True)


class Gamma(Family):
    """A move along a mesh in which the new value is gamma.

    The new value is positive, with mean shape × scale and variance shape × scale². Each argument of the distribution
    may vary with the state, as a rate does: it is a number, an expression, an array, or a function of axes and
    parameters.

    Parameters
    ----------
    shape
        The shape, above 0. The coefficient of variation is 1 / √shape.
    scale
        The scale, above 0, in the units of the trait. It is the inverse of the gamma's rate.
    tolerance
        The move leaves out the far tails, where the two together hold this much mass. At least 0, and below 0.1.

    Examples
    --------
    >>> growing = bd.Kernel(1, size=bd.Gamma(25, "(1 + size) / 25"))
    >>> model = bd.Model({"size": bd.Mesh(0, 10, 100)}, survival=growing)
    >>> after = bd.project(model, {"size": 2.05}, 1).sel(time=1)  # one individual, a step later
    >>> round(float((after * after["size"]).sum()), 2)  # its mean size
    3.05
    """

    positive = ("shape", "scale")

    def __init__(self, shape: Any, scale: Any, *, tolerance: float = TOLERANCE) -> None:
        self._set_up("gamma", tolerance, shape=shape, scale=scale)

    def _for_scipy(self, *arguments: Array) -> Sequence[Array | float]:
        return arguments[0], 0.0, arguments[1]


class StudentT(Family):
    """A move along a mesh with the heavy tails of Student's t.

    The new value is `location` + `scale` × a Student t variable with `df` degrees of freedom. Each argument of the
    distribution may vary with the state, as a rate does: it is a number, an expression, an array, or a function of axes
    and parameters.

    Parameters
    ----------
    location
        The median of the new value, which is also its mean if df > 1.
    scale
        The scale, above 0. If df > 2, the standard deviation is scale × √(df / (df − 2)).
    df
        The degrees of freedom, above 0. The fewer, the heavier the tails.
    tolerance
        The move leaves out the far tails, where the two together hold this much mass. At least 0, and below 0.1.

    Examples
    --------
    >>> growing = bd.Kernel(1, size=bd.StudentT("2 + size", 0.3, df=5))
    >>> model = bd.Model({"size": bd.Mesh(0, 10, 100)}, survival=growing)
    >>> after = bd.project(model, {"size": 2.05}, 1).sel(time=1)  # one individual, a step later
    >>> round(float((after * after["size"]).sum()), 2)  # its mean size
    4.05
    """

    positive = ("scale", "df")

    def __init__(self, location: Any, scale: Any, df: Any, *, tolerance: float = TOLERANCE) -> None:
        self._set_up("t", tolerance, location=location, scale=scale, df=df)

    def _quantile(self, chance: float, df: Array) -> Array:
        distinct, which = np.unique(df, return_inverse=True)
        return np.asarray(special.stdtrit(distinct, chance)[which] if chance else np.full(df.shape, -np.inf))

    def centre_and_spread(self, *arguments: Array) -> tuple[Array, Array]:
        location, scale, df = arguments
        return location, 2 / 1.349 * scale * self._quantile(0.75, df)

    def window(self, nearest: Array, *arguments: Array) -> tuple[Array, Array]:
        location, scale, df = arguments
        reach = -scale * self._quantile(self.tolerance / 2, df)
        return location - reach, location + reach

    def log_density(self, x: Array, *arguments: Array) -> Array:
        location, scale, df = arguments
        z = x - location
        z *= z
        z /= scale * scale * df
        np.log1p(z, out=z)
        z *= -(df + 1) / 2
        return np.asarray(z)

    def log_constant(self, *arguments: Array) -> Array:
        _, scale, df = arguments
        return np.asarray(np.log(special.poch(df / 2, 0.5) / (scale * np.sqrt(np.pi * df))))

    def log_tails(self, x: Array | float, *arguments: Array) -> tuple[Array, Array]:
        z = (x - arguments[0]) / arguments[1]
        smaller = special.stdtr(arguments[2], -np.abs(z))
        less, more = np.log(smaller), np.log1p(-smaller)
        return np.where(z < 0, less, more), np.where(z < 0, more, less)


class SkewNormal(Family):
    """A move along a mesh in which the new value is skew-normal, in Azzalini's parameters.

    The density of the new value y is 2 φ(z) Φ(shape × z) / scale, where z = (y − location) / scale, and φ and Φ are the
    standard normal density and distribution function. The mean is location + scale × δ √(2 / π), where
    δ = shape / √(1 + shape²). Each argument of the distribution may vary with the state, as a rate does: it is a
    number, an expression, an array, or a function of axes and parameters.

    Parameters
    ----------
    location, scale
        The location, and the scale, which is above 0. They are the mean and the sd only if `shape` is 0.
    shape
        Above 0 the longer tail is to the right, and below 0 to the left. With `shape` 0 the new value is normal.
    tolerance
        The move leaves out the far tails, where the two together hold this much mass. At least 0, and below 0.1.

    Examples
    --------
    >>> growing = bd.Kernel(1, size=bd.SkewNormal("size", 1, shape=3))
    >>> model = bd.Model({"size": bd.Mesh(0, 10, 100)}, survival=growing)
    >>> after = bd.project(model, {"size": 2.05}, 1).sel(time=1)  # one individual, a step later
    >>> round(float((after * after["size"]).sum()), 2)  # its mean size
    2.81
    """

    def __init__(self, location: Any, scale: Any, shape: Any, *, tolerance: float = TOLERANCE) -> None:
        self._set_up("skewnorm", tolerance, location=location, scale=scale, shape=shape)

    def _for_scipy(self, *arguments: Array) -> Sequence[Array | float]:
        return arguments[2], arguments[0], arguments[1]

    def window(self, nearest: Array, *arguments: Array) -> tuple[Array, Array]:
        # Each tail is at most twice the normal one, and far quantiles of the short tail are slow to find.
        reach = -special.ndtri(self.tolerance / 4) * arguments[1]
        return arguments[0] - reach, arguments[0] + reach


class Beta(Family):
    """A move along a mesh in which the new value is beta, stretched over [lower, upper].

    It suits a trait with hard limits, such as cover. The mean is lower + (upper − lower) × a / (a + b). Each argument
    of the distribution may vary with the state, as a rate does: it is a number, an expression, an array, or a function
    of axes and parameters.

    Parameters
    ----------
    a, b
        The two shapes, above 0.
    lower, upper
        The least and the largest new value.
    tolerance
        The move leaves out the far tails, where the two together hold this much mass. At least 0, and below 0.1.

    Examples
    --------
    >>> growing = bd.Kernel(1, size=bd.Beta("2 + size", 6, upper=10))
    >>> model = bd.Model({"size": bd.Mesh(0, 10, 100)}, survival=growing)
    >>> after = bd.project(model, {"size": 2.05}, 1).sel(time=1)  # one individual, a step later
    >>> round(float((after * after["size"]).sum()), 2)  # its mean size
    4.03
    """

    positive = ("a", "b")

    def __init__(self, a: Any, b: Any, lower: Any = 0, upper: Any = 1, *, tolerance: float = TOLERANCE) -> None:
        self._set_up("beta", tolerance, a=a, b=b, lower=lower, upper=upper)

    def _for_scipy(self, *arguments: Array) -> Sequence[Array | float]:
        a, b, lower, upper = arguments
        return a, b, lower, upper - lower


class Mixture(Distribution):
    """A move along a mesh in which the new value comes from one of several distributions.

    The chances are in proportion to the weights, so the density is Σ wᵢ fᵢ(y) / Σ wᵢ, where fᵢ is that of component i.

    Parameters
    ----------
    components
        A list of distributions with a density, such as `Normal`, `Gamma` or `Family`. To mix in `Deterministic`,
        `Density` or a matrix, add up several kernels instead.
    weights
        A list of one weight for each, at least 0. They need not sum to 1, and may vary with the state, as a rate does.

    Examples
    --------
    >>> grows, shrinks = bd.Normal("size + 1", 0.3), bd.Normal("0.5 * size", 0.2)
    >>> growing = bd.Kernel(1, size=bd.Mixture([grows, shrinks], [0.8, 0.2]))
    >>> model = bd.Model({"size": bd.Mesh(0, 10, 100)}, survival=growing)
    >>> after = bd.project(model, {"size": 2.05}, 1).sel(time=1)  # one individual, a step later
    >>> round(float((after * after["size"]).sum()), 2)  # its mean size
    2.65
    """

    def __init__(self, components: Sequence[Distribution], weights: Sequence[Any]) -> None:
        lists = isinstance(components, list | tuple) and isinstance(weights, list | tuple | np.ndarray)
        if not lists or not len(components) == len(weights) > 0:
            raise InputError("a mixture takes a list of distributions, and a list of as many weights.")
        if not all(hasattr(each, "log_density") for each in components):
            raise InputError("only densities of a family can be mixed. For other moves, add up several kernels.")
        self.components: Sequence[Any] = tuple(components)
        arguments = {f"weights[{i}]": Quantity(each, f"weights[{i}]") for i, each in enumerate(weights)}
        for i, component in enumerate(components):
            arguments |= {f"{name} of component {i}": each for name, each in component.arguments.items()}
        super().__init__(**arguments)
        self._bounds = dict(
            zip(
                arguments,
                [(0.0, False)] * len(weights) + [each.bound(name) for each in components for name in each.arguments],
                strict=True,
            )
        )

    def __repr__(self) -> str:
        return f"Mixture({list(self.components)})"

    def bound(self, name: str) -> tuple[float, bool]:
        return self._bounds[name]

    def _each(self, arguments: Sequence[Array]) -> Iterator[tuple[Any, Array, Sequence[Array]]]:
        """Each component, its share, and its arguments."""
        start, total = len(self.components), sum(arguments[: len(self.components)])
        for component, weight in zip(self.components, arguments, strict=False):
            yield component, weight / total, arguments[start : (start := start + len(component.arguments))]

    def centre_and_spread(self, *arguments: Array) -> tuple[Array, Array]:
        found = [(share, *each.centre_and_spread(*own)) for each, share, own in self._each(arguments)]
        narrowest = np.min([np.where(share > 0, spread, np.inf) for share, _, spread in found], axis=0)
        return np.sum([share * centre for share, centre, _ in found], axis=0), narrowest

    def window(self, nearest: Array, *arguments: Array) -> tuple[Array, Array]:
        lows, highs = zip(
            *(each.window(each.centre_and_spread(*own)[0], *own) for each, _, own in self._each(arguments)), strict=True
        )
        return np.min(lows, axis=0), np.max(highs, axis=0)

    def _mixed(self, shares: Sequence[Array], logs: Sequence[Array]) -> Array:
        peak = np.nan_to_num(np.max(logs, axis=0), neginf=0)
        total = sum(share * np.exp(each - peak) for share, each in zip(shares, logs, strict=True))
        return np.asarray(peak + np.log(np.maximum(total, 0)))

    def log_density(self, x: Array, *arguments: Array) -> Array:
        parts = [
            (share, each.log_density(x, *own) + each.log_constant(*own)) for each, share, own in self._each(arguments)
        ]
        return self._mixed(*zip(*parts, strict=True))

    def log_constant(self, *arguments: Array) -> float:
        return 0.0

    def log_tails(self, x: Array | float, *arguments: Array) -> tuple[Array, Array]:
        shares, below, above = zip(
            *((share, *each.log_tails(x, *own)) for each, share, own in self._each(arguments)), strict=True
        )
        return self._mixed(shares, below), self._mixed(shares, above)

    def coarse_grid(self, mesh: Mesh, arguments: Sequence[Array]) -> CoarseGrid | None:
        is_cut = any(getattr(each, "tolerance", 0) > TOLERANCE for each in self.components)
        return None if is_cut else sampled_grids.for_smooth(self, mesh, arguments)


class Deterministic(Distribution):
    """A move along a mesh in which the new value is exactly `value`.

    It is shared between the two nodes around it, which keeps its mean. A value beyond the outermost node goes wholly to
    that node, unless it is off a mesh whose eviction is "none", in which case it is lost.

    Parameters
    ----------
    value
        The new value: a number, an expression, an array, or a function of axes and parameters.

    Examples
    --------
    >>> growing = bd.Kernel(1, size=bd.Deterministic("1 + 0.8 * size"))
    >>> model = bd.Model({"size": bd.Mesh(0, 10, 100)}, survival=growing)
    >>> after = bd.project(model, {"size": 2.05}, 1).sel(time=1)  # one individual, a step later
    >>> round(float((after * after["size"]).sum()), 2)  # its mean size
    2.64
    """

    def __init__(self, value: Any) -> None:
        super().__init__(value=value)

    def centre_and_spread(self, *arguments: Array) -> tuple[Array, Array]:
        return arguments[0], np.zeros(arguments[0].shape)

    def band(self, mesh: Mesh, arguments: Sequence[Array]) -> Extent:
        above = np.searchsorted(mesh.values, arguments[0], "right")
        return np.maximum(above - 1, 0), 1 + ((above > 0) & (above < mesh.size))

    def entries(self, mesh: Mesh, arguments: Sequence[Array], band: Extent) -> Array:
        (value,), (first, counts) = arguments, band
        below, above = mesh.values[first], mesh.values[first + counts - 1]
        upper = (counts > 1) * (value - below) / np.where(counts > 1, above - below, 1)
        kept = (self.log_mass(mesh, arguments, band) == 0) | (mesh.eviction != "none")
        return np.asarray((np.column_stack([1 - upper, upper]) * kept[:, None])[np.arange(2) < counts[:, None]])

    def log_mass(self, mesh: Mesh, arguments: Sequence[Array], band: Extent) -> Array:
        return np.where((arguments[0] >= mesh.lower) & (arguments[0] <= mesh.upper), 0.0, -np.inf)
