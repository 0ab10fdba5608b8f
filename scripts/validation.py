"""Write docs/validation.md: python scripts/validation.py SWE.fltper_1x1.txt asfrRR.txt

The two files are Sweden's female life table from the Human Mortality Database, and the age-specific fertility rates
from the Human Fertility Database. A value that differs from the published one, and has no note, stops the script.
"""

from __future__ import annotations

import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import bigdemog as bd
from bigdemog.errors import quietly

PAGE = Path(__file__).parent.parent / "docs" / "validation.md"
INTRODUCTION = """# Validation

<!-- Written by scripts/validation.py. -->

Each published value stands beside ours, which has two more digits. They agree to the last published digit unless a
note says why not. The [oystercatcher](oystercatcher.md) and [PADRINO](padrino.md) have their own pages.
The tests also compare every analysis with dense textbook formulas, finite differences, simulation, and
[R packages](from-r.md).
"""
MISPRINTS = """## Where we depart from a printed formula

The forms used here agree with finite differences, quadrature or simulation. Items marked † were not checked against
the typeset paper.

| Source | Printed | Used here |
|---|---|---|
| Caswell & Vindenes 2018, Eqs. 13 and 26 | σ_d² on the natural scale, beside r = ln λ | σ_d² / λ² |
| the same, Eq. 27 | a minus before the term in dσ_d² | a plus |
| the same, Eq. 32 | no factor λ² | λ² (v′ ⊗ v′) |
| the same, Eqs. 20, 25 and 61 † | factors whose shapes do not fit | w′ ⊗ I and e′ ⊗ I |
| Engen et al. 2005, limit of Eq. 14 † | exp(−2 ln N / σ_e²) | exp(−2 s ln N / σ_e²) |
| van Daalen & Caswell 2020, Eq. 17 | (1 + K) dV_b in the derivative of the intraclass correlation | (1 − K) dV_b |
| Vindenes et al. 2011, appendix | σ_d² from mean rates, so Var(s) counts twice | the mean of each year's σ_d² |
| Vindenes 2010, limit of Eq. 7 | 2 s v / σ² for a large population | 1 − exp(−2 s v / σ²) |
| van de Pol et al. 2010 | the fecundity rows, and the order of events in Eq. 2 | [as listed](oystercatcher.md) |
"""


class Row(NamedTuple):
    what: str
    published: str
    ours: Any
    note: str = ""

    def __str__(self) -> str:
        digits = len(self.published.partition(".")[2])
        agrees = abs(float(self.ours) - float(self.published.replace("−", "-"))) <= 0.51 * 10.0**-digits
        if not (agrees or self.note):
            raise ValueError(f"{self.what} is {self.ours}, and {self.published} is published.")
        ours = f"{float(self.ours):.{min(digits + 2, 9)}f}".replace("-", "−")
        return f"| {self.what} | {self.published} | {ours} | {self.note} |"


def whale() -> Iterator[Row]:
    """Right whale (Caswell 2009, as presented in slides by Bader)"""
    model, note = bd.example("right_whale"), "printed from rates with more digits than the printed matrix has"
    life = bd.longevity(model)
    for stage, published in zip(model.axes["stage"].labels, ("32.43", "34.92", "35.32", "31.87", "36.32"), strict=True):
        yield Row(f"life expectancy, {stage}", published, life.by_state.sel(stage=stage))
    yield Row("variance of longevity", "1157", life.variance, note)
    yield Row("R₀", "2.13", bd.renewal(model).net_reproductive_rate, "the same")
    for stage, note in (("calf", "misprint: the value is that of a mother"), ("mother", "")):
        found = bd.longevity(model, {"stage": stage}).elasticity("mean").parameters["gamma3"]
        yield Row(f"elasticity of life expectancy to calving, {stage}", "−0.61", found, note)


def calathea() -> Iterator[Row]:
    """Calathea (Caswell & Vindenes 2018)"""
    found = bd.demographic_variance(bd.example("calathea"))
    yield Row("σ_d²", "3.07", found.total, "needs the matrix to four decimals; the three that are printed give 3.058")
    yield Row("percent from survival", "99.8", 100 * found.from_survival / found.total)
    yield Row(
        "percent from fertility",
        "0.2",
        100 * found.from_reproduction / found.total,
        "misprinted as 0.02 in the discussion",
    )


def engen() -> Iterator[Row]:
    """Age classes in a random environment (Engen, Lande, Sæther & Weimerskirch 2005)"""
    model = bd.example("engen_four_ages")
    yield Row("Table 1, λ", "0.977", bd.growth(model).rate)
    yield Row("Table 1, σ_e² / λ²", "0.011", bd.environmental_variance(model).on_log_scale)
    for dispersion, published in ((1, "0.483"), (9, "1.344")):
        found = bd.demographic_variance(model.with_parameters(dispersion=dispersion))
        yield Row(f"Table 1, σ_d² / λ² at θ = {dispersion}", published, found.on_log_scale)
    figures = {
        "Fig. 2": (
            [0.5, 0.7, 0.8, *[0.9] * 5, 0.8, 0.8],
            [*[0] * 5, 0.6, 0.8, 1.2, 1, 0.5],
            ("1.0018", "0.0018", "0.3186"),
        ),
        "Fig. 3": (
            [0.5, 0.6, 0.7, 0.9, *[0.95] * 4, 0.9, 0.9, 0.85, 0.85, 0.8, 0.8, 0.6],
            [*[0] * 7, 0.5, 0.6, 0.7, 0.9, 1, 1, 1, 1],
            ("0.9813", "0.0011", "0.2615"),
        ),
    }
    for name, (p, f, shown) in figures.items():
        longer = bd.Model(
            {**model.axes, "age": bd.Ages(len(p), open_ended=True)},
            survival=model.survival,
            reproduction=model.reproduction,
            offspring=model.offspring,
            parameters={**model.parameters, "survival": p, "fecundity": f, "dispersion": 3},
        )
        risk = bd.diffusion(longer)
        values = np.exp(risk.log_growth), risk.environmental_on_log_scale, risk.demographic_on_log_scale
        for what, printed, value in zip(("λ", "σ_e² / λ²", "σ_d² / λ²"), shown, values, strict=True):
            note = "the last digit differs; the cause is not known" if 5e-5 < abs(value - float(printed)) < 3e-4 else ""
            yield Row(f"{name}, {what}", printed, value, note)


def heterogeneity() -> Iterator[Row]:
    """Three groups (Vindenes, Engen & Sæther 2008, Appendix B)"""
    first = [[0.7, 0, 0], [0.15, 1, 0], [0.15, 0, 1]], [0.3, 0.3, 0.6], [1, 0, 0], [0, 0.5, 6.5], [[0], [1, 2]]
    second = [[0.7, 0, 0], [0, 0.7, 0], [0.3, 0.3, 1]], [0.9, 0.18, 0.15], [0.5, 0.5, 0], [0, 0.4, 1.6], [[0, 1], [2]]
    examples: Any = (first, ("0.991", "2.76", "1.86")), (second, ("0.992", "0.453", "0.64"))
    for number, ((moves, p, newborn, f, pools), published) in enumerate(examples, 1):
        model = bd.Model.from_matrices(np.multiply(moves, p), np.outer(newborn, f))
        pooled = bd.homogeneous(model, {"stage": pools}).poisson_model
        yield Row(f"example {number}, λ", published[0], bd.growth(model).rate)
        yield Row(f"example {number}, σ_d² / λ²", published[1], bd.demographic_variance(model).on_log_scale)
        note = "with Poisson births, and not the pooling of the main text"
        yield Row(f"example {number}, pooled", published[2], bd.demographic_variance(pooled).on_log_scale, note)


def ipms() -> Iterator[Row]:
    """Integral projection models"""
    model = bd.example("body_mass")
    yield Row("body mass (Vindenes et al. 2011), λ", "1.007", bd.growth(model).rate)
    yield Row("body mass, σ_d²", "0.82", bd.demographic_variance(model).total)
    yield Row("Ligustrum (Levin et al. 2019), λ", "1.22", bd.growth(bd.example("ligustrum")).rate)
    tree, note = bd.example("slow_tree"), "too few cells, which gets a warning here"
    yield Row("tree (Ellner et al. 2016), λ on 100 cells", "4.5458796", bd.growth(tree.with_cells(size=100)).rate, note)
    yield Row("tree, λ on 600 cells", "1.0078439", bd.growth(tree.with_cells(size=600)).rate, "the same")


def sweden(files: Sequence[str]) -> Iterator[Row]:
    """Swedish women (Caswell & Vindenes 2018, Table 1)"""
    published = {1891: ("1.013", "0.048", "1.5", "53", "944"), 2010: ("0.999", "0.089", "0.986", "84", "160")}
    for year, printed in published.items():
        model = bd.read_life_table(*files, convention="next_age", year=year, offspring="bernoulli")
        life, renewal = bd.longevity(model), bd.renewal(model).net_reproductive_rate
        values = bd.growth(model).rate, bd.demographic_variance(model).total, renewal, life.mean, life.variance
        revised = "the database has been revised since the paper" if year == 2010 else ""
        notes = revised, 'needs `convention="next_age"`', "", "", revised
        for row in zip(
            ("λ", "σ_d²", "R₀", "life expectancy", "variance of longevity"), printed, values, notes, strict=True
        ):
            yield Row(f"{year}, {row[0]}", *row[1:])


def tables(files: Sequence[str] = ()) -> list[str]:
    header = "| Quantity | Published | Ours | Note |\n|---|---|---|---|"
    studies: list[Any] = [(each, ()) for each in (whale, calathea, engen, heterogeneity, ipms)]
    with quietly():
        return [
            "\n".join([f"## {study.__doc__}\n", header, *map(str, study(*given)), ""])
            for study, given in [*studies, *[(sweden, (files,))] * bool(files)]
        ]


def page(files: Sequence[str]) -> str:
    return "\n".join([INTRODUCTION, *tables(files), MISPRINTS])


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    PAGE.write_text(page(sys.argv[1:]), encoding="utf-8")
