"""A sentence on each result, for a reader who has not seen the manual."""

from __future__ import annotations


def _moments(what: str) -> dict[str, str]:
    return {
        "mean": f"The average {what}.",
        "variance": "How much that differs among individuals, by chance and by where they start.",
        "skewness": "Above 0, most individuals fall below the mean and a few far exceed it.",
    }


MEANINGS = {
    "refinement": {
        "value": "The result on the finest mesh, which the rest of this page uses.",
        "error": "An estimate of how much still finer cells would change it.",
        "cells": "The number of cells that this took.",
    },
    "growth": {
        "rate": "The factor by which the mean population changes each step in the long run. Above 1 it grows.",
        "bounds": "The growth rate is proved to lie between these two numbers.",
        "unique": "Whether a single class of states sets the growth rate. If not, the long run depends on the start.",
        "breeding_rate": "The growth of the fastest class of states that renews itself by births.",
    },
    "renewal": {
        "net_reproductive_rate": "The factor by which the population changes from one generation to the next.",
        "generation_time": "The steps that the population needs to change by that factor.",
        "mean_parent_age": "The mean age of the parents of newborns, in the stable population.",
        "cohort_generation_time": "The mean age at which the cohort has its offspring.",
    },
    "longevity": _moments("number of steps that an individual begins alive; the first counts as 1"),
    "lifetime_reproduction": _moments("number of offspring in a life, counting those who have none"),
    "maturity": {
        "probability": "The chance of ever reaching a state with any fecundity. On a mesh, all may have a little.",
        "mean_age": "The mean age on reaching one, among those who do. The first step is age 1.",
        "age_variance": "How much that age differs among them.",
    },
    "life_table": {
        "entropy": "Keyfitz's entropy: low if most die at about the same age, and high if many die young.",
        "discrete_entropy": "Its form for whole steps: 1 for constant mortality, and less if mortality rises with age.",
    },
    "variance_components": _moments("over the whole cohort")
    | {
        "within": "The variance among individuals who start in the same group: luck.",
        "between": "The variance of the means of the groups: heterogeneity.",
        "icc": "The share of the variance that is due to the starting group.",
    },
    "spectrum": {"damping_ratio": "How fast the structure settles: disturbances shrink by this factor each step."},
    "transients": {
        "reactivity": "Size after one step from this start, beside a stable population of the same size.",
        "amplification": "The largest that this ratio becomes.",
        "attenuation": "The smallest that it becomes.",
        "inertia": "The ratio in the long run.",
        "momentum": "The factor by which size still changes if fecundity is at once set to replacement.",
        "distance": "The share of individuals who would have to change state to make the structure stable.",
        "reactivity_bounds": "The least and the most reactivity, over all starts.",
        "size_bounds": "The least attenuation and the most amplification, over all starts.",
        "inertia_bounds": "The least and the most inertia, over all starts.",
    },
    "demographic_variance": {
        "total": "The variance of what one individual adds to next step's reproductive value, by chance alone.",
        "on_log_scale": "The same, divided by the square of the growth rate.",
        "from_survival": "The part due to who survives, and in which state.",
        "from_reproduction": "The part due to the number and the states of offspring.",
        "from_covariance": "The part due to a tie between breeding and survival.",
    },
    "environmental_variance": {
        "total": "The variance of a large population's growth from one step to the next.",
        "on_log_scale": "The same, divided by the square of the growth rate.",
    },
    "stochastic_growth": {
        "mean_rate": "The growth of the mean, which a typical population does not reach.",
        "small_noise_log_rate": "The mean change in log size each step: an approximation for mild variation.",
        "small_noise_rate": "The same as a factor: how a typical large population grows.",
    },
    "diffusion": {
        "log_growth": "The logarithm of the growth rate.",
        "demographic_on_log_scale": "The noise from individual fates, which matters in small populations.",
        "environmental_on_log_scale": "The noise from good and bad years, which matters at any size.",
        "log_stochastic_growth": "The approximate drift of log size when large. At or below 0, extinction is certain.",
        "critical_size": "The total reproductive value below which a population tends to shrink.",
        "extinction_probability": "The approximate chance that reproductive value ever falls from n0 to 1.",
        "median_extinction_time": "The time by which half of such populations have done so; infinite if fewer ever do.",
    },
}
