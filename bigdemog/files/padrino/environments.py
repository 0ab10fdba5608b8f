"""A model's random environment as drivers."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from bigdemog.errors import InputError, located
from bigdemog.files.padrino.r_syntax import parse
from bigdemog.files.padrino.tables import Record
from bigdemog.files.padrino.trees import Call, Tree
from bigdemog.files.padrino.vectors import entries
from bigdemog.model.drivers import Driver
from bigdemog.model.fluctuations import covariance_matrix


def _numbers(tree: Tree, constants: Mapping[str, Tree]) -> list[float]:
    tree = constants.get(tree, tree) if isinstance(tree, str) else tree
    found = entries(
        Call("c", *tree.arguments) if isinstance(tree, Call) and tree.function == "sig_mat" else Call("c", tree)
    )
    if not all(isinstance(each, float | int) for each in found):
        raise InputError("an argument is not made of numbers. Give its values in env_range.")
    return [*map(float, found)]


def drivers_of(records: Sequence[Record]) -> tuple[dict[str, Driver], dict[tuple[str, str], float], dict[str, float]]:
    """The drivers, their correlations, and the constants. Element k of a vector `x` is the driver `x_k`."""
    constants, drivers, correlations = dict[str, Tree](), dict[str, Driver](), dict[tuple[str, str], float]()
    for record in (each for each in records if not each["env_function"] and "env_range" in each.places):
        with located(record.where):
            constants[record["vr_expr_name"]] = parse(record["env_range"])
    for record in (each for each in records if each["env_function"]):
        with located(record.where):
            name, law = record["vr_expr_name"], parse(record["env_function"])
            kind = (law.function, len(law.arguments)) if isinstance(law, Call) else (law, 0)
            given = [_numbers(each, constants) for each in law.arguments] if isinstance(law, Call) else []
            lengths = [*map(len, given)]
            if kind == ("sample", 1):
                drivers[name] = Driver(distribution=given[0])
            elif kind == ("Norm", 2) and lengths == [1, 1]:
                drivers[name] = Driver(given[0][0], given[1][0])
            elif kind == ("Unif", 2) and lengths == [1, 1]:
                drivers[name] = Driver(
                    (given[0][0] + given[1][0]) / 2, (given[1][0] - given[0][0]) / 12**0.5, distribution="uniform"
                )
            elif kind == ("MVN", 2) and lengths[1] == lengths[0] ** 2:
                names = [f"{name}_{place + 1}" for place in range(lengths[0])]
                matrix = covariance_matrix(np.reshape(given[1], (lengths[0], -1)), names)
                sds = np.sqrt(matrix.diagonal())
                drivers |= {each: Driver(mean, sd) for each, mean, sd in zip(names, given[0], sds, strict=True)}
                correlations |= {
                    (names[j], names[i]): matrix[i, j] / (sds[i] * sds[j]) for i, j in np.argwhere(np.tril(matrix, -1))
                }
            else:
                raise InputError(
                    f"the environment {record['env_function']} is not translated. Use bd.Model with drivers."
                )
    return drivers, correlations, {name: x for name, x in constants.items() if isinstance(x, float)}
