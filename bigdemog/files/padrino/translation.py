"""From a kernel's formula in R to one tree over the state and the parameters, in our own functions."""

from __future__ import annotations

import re
from typing import Any

from bigdemog.errors import InputError, located, unknown
from bigdemog.files.padrino.distributions import LAWS
from bigdemog.files.padrino.environments import drivers_of
from bigdemog.files.padrino.levels import Level, expanded
from bigdemog.files.padrino.r_syntax import QUOTED, matched, parse, sides
from bigdemog.files.padrino.states import States, identifier
from bigdemog.files.padrino.tables import Record, Records
from bigdemog.files.padrino.trees import MOST_DEPTH, Call, Tree, names_in, replaced, written
from bigdemog.files.padrino.vectors import MAKERS
from bigdemog.model.drivers import Drivers
from bigdemog.model.formulas.formula import POPULATION
from bigdemog.model.formulas.functions import BINARY, CONSTANTS, SPELLINGS, UNARY
from bigdemog.model.inputs import NEXT

#: Stands for the cell width in a tree. No name in R can clash with it.
WIDTH = "the cell width"
_NODE = "node"
_OF_ONE = ("exp", "expm1", "log", "log1p", "log2", "log10", "sqrt", "abs", "sign", "floor", "ceiling", "sin", "cos")
#: For each function of R, its arguments, and the values of those at the end that may be left out.
_FUNCTIONS: dict[str, tuple[tuple[str, ...], dict[str, Tree]]] = {
    **{name: (("x",), {}) for name in (*_OF_ONE, "tan", "tanh", "gamma", "lgamma", "plogis", "qlogis", "is.na", "sum")},
    "ifelse": (("test", "yes", "no"), {}),
    "dnorm": (("x", "mean", "sd"), {"mean": 0.0, "sd": 1.0}),
    "pnorm": (("q", "mean", "sd"), {"mean": 0.0, "sd": 1.0}),
}
_EXTREMES = ("min", "max", "pmin", "pmax")


def _arguments(call: Call, names: tuple[str, ...], defaults: dict[str, Tree]) -> list[Tree]:
    given = defaults | matched(call, names)
    if lacking := [name for name in names if name not in given]:
        raise InputError(f"{call.function}() is not given its argument {lacking[0]}. Add it.")
    return [given[name] for name in names]


def _smoothed(call: Call) -> Call:
    """R's idiom for a cube root as one function, since the step of sign() would bar its derivatives."""
    if call.function == "*" and isinstance(first := call.arguments[0], Call) and first.function == "sign":
        root = Call("^", Call("abs", *first.arguments), Call("/", 1.0, 3.0))
        if written(call.arguments[1]) == written(root):
            return Call("cbrt", *first.arguments)
    return call


#: Stands for the population within a sum.
_INDIVIDUALS = "the individuals"


class Vocabulary:
    """What the names in one model stand for, at one level of its parameter sets."""

    def __init__(self, records: Records, states: States, level: Level) -> None:
        self.states, self.level = states, level
        self.rates: dict[str, list[Record]] = {}
        for record in (each for each in records["VitalRateExpr"] if each["formula"]):
            with located(record.where):
                self.rates.setdefault(expanded(sides(record["formula"])[0], level), []).append(record)
        self.values: dict[str, list[Record]] = {}
        for record in records["ParameterValues"]:
            self.values.setdefault(record["parameter_name"], []).append(record)
        #: The parameters that have been used, by our names.
        self.parameters: dict[str, float] = {}
        self._ours: dict[str, str] = {}
        self.drivers, self.correlations, self.constants = drivers_of(records["EnvironmentalVariables"])
        #: Whether a sum is over individuals, and the weights of those that have been met.
        self.is_crowded, self.totals = records["Metadata"][0].is_true("has_dd"), dict[str, Tree]()

    @property
    def typical(self) -> dict[str, Any]:
        """A value for each name that a translated formula may have."""
        return self.parameters | Drivers(self.drivers, None, {}).at_mean | dict.fromkeys(self.totals, 1.0)

    def parameter(self, name: str) -> str:
        if name not in self._ours:
            first, *others = self.values[name]
            value = first.number("parameter_value")
            if clash := [each for each in others if each.number("parameter_value") != value]:
                raise InputError(f"{name} has two values, in {first.where} and {clash[0].where}. Remove one.")
            taken = {*self.parameters, *SPELLINGS, POPULATION, _NODE, self.states.name, self.states.name + NEXT}
            ours = identifier(name)
            while ours in taken or (ours != name and ours in (*self.values, *CONSTANTS)):
                ours += "_"
            self._ours[name], self.parameters[ours] = ours, value
        return self._ours[name]


class Translation:
    """One kernel, with its vital rates written into it. Densities and literal vectors stay as calls."""

    def __init__(self, vocabulary: Vocabulary, kernel: Record) -> None:
        self._words, self._kernel, states = vocabulary, kernel["kernel_id"], vocabulary.states
        self.start, self.end = states.ends(kernel)
        self.now, self.next = states.name, states.name + NEXT
        self.origin, self.destination = states.meshes.get(self.start), states.meshes.get(self.end)
        self._known: dict[str, Tree] = {}
        if self.origin:
            self._known |= {f"{self.start}_1": self.now, f"d_{self.start}": WIDTH}
        if self.destination:
            self._known |= {f"{self.end}_2": self.next, f"d_{self.end}": WIDTH}
        self._open: list[str] = []
        self._depth = 0
        #: The demographic_parameter of each vital rate that it uses, in lower case.
        self.processes: set[str] = set()
        #: What the user should be warned of.
        self.concerns: list[str] = []
        self.tree = self._translated(parse(sides(kernel["formula"])[1]))

    @property
    def typical(self) -> dict[str, Any]:
        return self._words.typical

    def _translated(self, tree: Tree) -> Tree:
        self._depth += 1
        if self._depth > MOST_DEPTH:
            raise InputError(f"written out, the formula is over {MOST_DEPTH} deep. Simplify it.")
        found = self._call(tree) if isinstance(tree, Call) else self._name(tree) if isinstance(tree, str) else tree
        self._depth -= 1
        return found

    def _name(self, given: str) -> Tree:
        words, name = self._words, expanded(given, self._words.level)
        if name in self._known:
            return self._known[name]
        if name in self._open:
            raise InputError(f"{name} is defined in a circle: {' → '.join([*self._open, name])}. Break it.")
        if name in words.rates:
            self._open.append(name)
            self._known[name] = self._rate(name)
            return self._known[self._open.pop()]
        if name in words.drivers:
            return name
        if words.is_crowded and name == f"n_{self.start}_t":
            return _INDIVIDUALS
        if name in words.values:
            return words.parameter(name)
        if isinstance(value := words.level.get(name, (CONSTANTS | words.constants).get(name)), int | float):
            return float(value)
        if name[-2:] in ("_1", "_2") and name[:-2] in words.states.meshes:
            raise InputError(f"{name} has no value in a kernel from {self.start} to {self.end}. Check its domains.")
        raise unknown("vital rate or parameter", name, [*words.rates, *words.values])

    def _rate(self, name: str) -> Tree:
        records = self._words.rates[name]
        record, *others = [each for each in records if self._kernel in each.listed("kernel_id")] or records
        if clash := [each for each in others if each["formula"] != record["formula"]]:
            raise InputError(f"{name} is defined twice, in {record.where} and {clash[0].where}. Remove one.")
        self.processes.add(record["demographic_parameter"].lower())
        with located(f"{name} ({record.where})"):
            text = sides(record["formula"])[1]
            tree = parse(
                re.sub(
                    r"(\w+)\[(\d+)\]",
                    lambda x: name if (name := f"{x[1]}_{x[2]}") in self._words.drivers else x[0],
                    text,
                )
            )
            if record["model_type"] not in ("Evaluated", "Substituted"):
                raise unknown("model_type", record["model_type"], ("Evaluated", "Substituted"))
            return self._density(tree) if record["model_type"] == "Substituted" else self._translated(tree)

    def _density(self, tree: Tree) -> Tree:
        if not isinstance(tree, Call) or tree.function not in LAWS:
            raise unknown("distribution", tree.function if isinstance(tree, Call) else tree, LAWS)
        names = LAWS[tree.function].arguments
        if ("first_arg", 1.0) in zip(tree.keywords, tree.arguments, strict=True):
            arguments = _arguments(tree, ("x", *names, "first_arg"), {})
        elif self.destination:
            arguments = [f"{self.end}_2", *_arguments(tree, (*names, "first_arg"), {"first_arg": 0.0})]
            if arguments[-1] != 0.0:
                raise InputError("first_arg is neither TRUE nor FALSE. Give one of those, by name.")
        else:
            raise InputError(
                f"it is a density of the new state, but {self.end} is discrete. Check the kernel's domains."
            )
        return Call(tree.function, *map(self._translated, arguments[:-1]))

    def _call(self, call: Call) -> Tree:
        function = call.function
        if function in MAKERS:
            return call
        if function == QUOTED:
            raise InputError(f"{QUOTED} stands in arithmetic. Give a number or a name.")
        if function in _FUNCTIONS:
            arguments = [self._translated(each) for each in _arguments(call, *_FUNCTIONS[function])]
            if function == "sum":
                return self._sum(arguments[0])
            return Call("isnan" if function == "is.na" else function, *arguments)
        if function not in (*BINARY, *UNARY, *_EXTREMES):
            raise InputError(f"the function {function}() has no translation. Write the formula without it.")
        if any(call.keywords):
            raise InputError(f"{function}() is given an argument by name. Give only values.")
        found = Call(function, *map(self._translated, call.arguments))
        if function in ("min", "max") and found.names & {self.now, self.next}:
            raise InputError(f"in R, {function}() of a state is one number for the whole mesh. Use p{function}().")
        return _smoothed(found)

    def _sum(self, term: Tree) -> Tree:
        """The total over the published nodes, which stays the same on another mesh."""
        if self._words.is_crowded and len(self._words.states.parts) == 1 and self.next not in names_in(term):
            if _INDIVIDUALS not in names_in(term):
                self.concerns.append("the model is density-dependent, so its sum() is taken over all individuals.")
            weight, totals = replaced(term, {_INDIVIDUALS: 1.0}), self._words.totals
            name = next((name for name, each in totals.items() if each == weight), f"total_{len(totals) + 1}")
            totals[name] = weight
            return name
        if not self.origin or self.next in names_in(term) or self.now not in names_in(term):
            raise InputError("sum() is translated only for a rate of the current state alone. Write it without.")
        self.concerns.append("its sum() is taken once over the published nodes, and not over individuals.")
        mesh = self.origin
        value = Call("+", mesh.lower, Call("*", Call("-", _NODE, 0.5), float(mesh.widths[0])))
        return Call("sum", _NODE, float(mesh.cells), replaced(term, {self.now: value}))
