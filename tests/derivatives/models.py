"""Random models with a parameter wherever one can enter, and every outcome that has a sensitivity."""

import numpy as np
from scipy.special import expit

import bigdemog as bd
from tests.random_models import function_of, stochastic

LAWS = [
    lambda: "poisson",
    lambda: bd.Offspring("bernoulli", probability="0.5 + share"),
    lambda: bd.Offspring(dispersion="theta", breeding="survivors", probability="0.5 + share"),
    lambda: bd.Offspring("poisson_lognormal", dispersion="theta"),
    lambda: bd.Offspring(breeding="fatal", probability="0.2 * share"),
    lambda: bd.Offspring(variance="theta", third_moment="share"),
    lambda: bd.Offspring(covariance="0.02 * share"),
    lambda: "fixed",
]
STRUCTURES = [
    ("stage",),
    ("size",),
    ("age", "size"),
    ("stage", "year"),
    ("size", "year", "age"),
    ("size", "stage"),
    ("year", "stage", "age", "size"),
]


def parametrised(seed, **options):
    """`mu` adds to each state's hazard, and `more` multiplies its fecundity."""
    rng, names = np.random.default_rng(seed), STRUCTURES[seed % len(STRUCTURES)]
    every = {
        "stage": bd.Classes(3),
        "size": bd.Mesh(0, 3, 7, eviction=["rescale", "truncate", "clamp", "none"][seed % 4]),
        "age": bd.Ages(4, open_ended=seed % 8 != 2 and seed % 8 != 4),
        "year": bd.Environment([["p", 0.3], ["1 - p", 0.7]] if seed % 3 else ["p", "1 - p"]),
    }
    axes = {name: every[name] for name in names}
    shape, law = tuple(2 if name == "year" else axes[name].size for name in names), LAWS[seed % len(LAWS)]()
    parameters = {
        **{"s0": 0.4, "slopes": rng.uniform(-0.2, 0.2, len(names)), "f0": 0.35, "theta": 1.4, "share": 0.45},
        **{"g": 0.5, "sd": 0.6, "stay": 0.3, "p": 0.6, "mu": np.zeros(shape), "more": np.ones(shape)},
    }
    moving = stochastic(rng, 2, 3, 3)

    def survival(s0, slopes, mu, *values):
        return 0.85 * expit(s0 + sum(slopes[i] * value for i, value in enumerate(values))) * np.exp(-mu)

    def fecundity(f0, more, mu, *values):
        tied = getattr(law, "breeding", "") == "survivors"
        return f0 * more * (0.7 + 0.05 * sum(values)) * np.exp(-mu * tied)

    moves, births = {}, {}
    for name in names:
        others = " + ".join(["0", *(f"0.1 * {other}" for other in names if other != name)])
        if name == "size":
            moves[name], births[name] = bd.Normal(f"0.7 + g * size + {others}", "sd"), bd.Normal("2 * g", "sd * sd")
        if name == "stage":
            given = ["year"] if "year" in names else []
            moves[name] = function_of(
                ["stay", *given], lambda stay, year=0: stay * np.eye(3) + (1 - stay) * moving[year]
            )
            births[name] = ["stay^2", "1 - stay^2", 0]
    return bd.Model(
        axes,
        parameters=parameters,
        survival=bd.Kernel(function_of(["s0", "slopes", "mu", *names], survival), **moves),
        reproduction=[
            bd.Kernel(function_of(["f0", "more", "mu", *names], fecundity), **births).with_offspring(law),
            bd.Kernel(lambda more, f0: 0.3 * f0 * more),
        ],
        **options,
    )


def outcomes(model):
    """Each as (analysis, field, further arguments)."""
    first, axis = next(iter(model.axes.items()))
    last, counts = {first: axis.labels[-1]}, [a.size for a in model.axes.values() if not isinstance(a, bd.Environment)]
    reward = [
        bd.Reward("share", "share * theta", "theta"),
        bd.Reward("f0", on="survival", to=last),
        bd.Reward("g", on="death"),
    ]
    listed = [
        (bd.growth, ["rate"]),
        (bd.renewal, ["net_reproductive_rate", "generation_time", "mean_parent_age", "cohort_generation_time"]),
        (bd.longevity, ["mean", "variance", "skewness"]),
        (bd.lifetime_reproduction, ["mean", "variance", "skewness"]),
        (lambda m: bd.visits(m, last, {first: np.arange(axis.size) + 1}), ["mean", "variance"]),
        (lambda m: bd.lifetime_reward(m, reward), ["mean", "variance", "skewness"]),
        (lambda m: bd.first_passage(m, last), ["probability", "mean_age", "age_variance"]),
        (
            lambda m: bd.variance_components(m, "lifetime_reproduction", first, np.ones(m.shape)),
            ["within", "between", "icc"],
        ),
        (bd.demographic_variance, ["total", "on_log_scale", "from_survival", "from_reproduction", "from_covariance"]),
        (bd.environmental_variance, ["total"]),
        (bd.stochastic_growth, ["small_noise_log_rate"]),
        (lambda m: bd.fixation(m, 0.01, 80), ["probability"]),
    ]
    found = [(analysis, field, ()) for analysis, fields in listed for field in fields]
    return [
        *found,
        *(
            (each, "extinction_probability", (np.full(counts, 3 / np.prod(counts) + 0.5),))
            for each in (bd.diffusion, bd.branching)
        ),
    ]


def value_of(model, analysis, field, arguments):
    value = getattr(analysis(model), field)
    return value(*arguments) if arguments else value


def difference(function, step=1e-3):
    """The derivative at 0, to fourth order."""
    return (8 * (function(step) - function(-step)) - (function(2 * step) - function(-2 * step))) / (12 * step)
