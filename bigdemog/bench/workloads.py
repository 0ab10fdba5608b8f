"""The workloads by name, built through the public interface with no hints to the solver, and the core job."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import bigdemog as bd
from bigdemog.bench import everyday, hard
from bigdemog.bench.generated import generated
from bigdemog.bench.specs import Answers, KernelSpec, Spec

#: A model, and the start of its cohort.
Workload = tuple[bd.Model, Any]

WORKLOADS: dict[str, Callable[..., Spec]] = {
    each.__name__: each
    for each in (
        *(everyday.herb, everyday.heavy, everyday.traits, everyday.genes, everyday.cube, everyday.meadow),
        *(everyday.islands, hard.tree, hard.hyper, hard.stand, hard.landscape, hard.river, generated),
    )
}


def parse(case: str) -> tuple[str, list[int]]:
    """The name and sizes in a case such as "hyper(100, 200, 5)"."""
    name, sizes = case.rstrip(")").split("(")
    return name, [int(size) for size in sizes.split(",")]


def spec_of(case: str) -> Spec:
    name, sizes = parse(case)
    return WORKLOADS[name](*sizes)


def model_of(spec: Spec) -> bd.Model:
    kinds: dict[str, Callable[..., Any]] = {
        "mesh": bd.Mesh,
        "ages": bd.Ages,
        "classes": lambda values: bd.Classes(len(values), values=values),
        "chain": bd.Environment,
    }

    def kernel(given: KernelSpec) -> bd.Kernel:
        laws: dict[int, Callable[..., Any]] = {2: bd.Normal, 3: bd.StudentT}
        moves = {axis: laws[len(move)](*move) if isinstance(move, tuple) else move for axis, move in given[1].items()}
        return bd.Kernel(given[0], **moves)

    axes = {name: kinds[kind](*rest) for name, (kind, *rest) in spec.axes.items()}
    kernels = kernel(spec.survival), kernel(spec.reproduction)
    return bd.Model(axes, survival=kernels[0], reproduction=kernels[1], parameters=spec.parameters)


def build(case: str) -> Workload:
    """The model and the start of its cohort."""
    return model_of(spec := spec_of(case)), spec.start


def analysed(model: bd.Model, start: Any) -> Answers:
    growth, life = bd.growth(model), bd.longevity(model, start)
    assert growth.stable.shape == growth.reproductive_value.shape == model.shape
    return growth.rate, bd.renewal(model).net_reproductive_rate, life.mean, life.variance


def core_job(case: str) -> Answers:
    """Build the model; find λ with both vectors, R₀, and the mean and variance of longevity."""
    return analysed(*build(case))


#: The size at which each workload's speed-up is stated.
STANDARD = (
    *("herb(500)", "herb(4000)", "heavy(2000)", "traits(100, 50)", "traits(300, 200)", "genes(200, 100)", "cube(50)"),
    *("meadow(60, 50)", "islands(40, 30)"),
    *("tree(10000)", "hyper(100, 200, 5)", "stand(2000, 20)", "landscape(200)", "river(60)"),
)
#: A size at which dense algebra still runs.
SMALL = ("herb(500)", "islands(40, 30)", "tree(1500)", "hyper(20, 50, 2)", "stand(500, 3)", "landscape(24)")
#: Sizes over at least a tenfold range of states.
LADDERS = {
    "herb": ("herb(1000)", "herb(10000)", "herb(100000)", "herb(1000000)"),
    "tree": ("tree(1000)", "tree(3200)", "tree(10000)", "tree(32000)", "tree(100000)"),
    "hyper": ("hyper(60, 100, 2)", "hyper(100, 200, 5)", "hyper(100, 350, 10)", "hyper(100, 600, 20)"),
    "stand": ("stand(500, 4)", "stand(1000, 10)", "stand(2000, 20)", "stand(4000, 50)"),
    "landscape": ("landscape(60)", "landscape(100)", "landscape(190)", "landscape(600)"),
}

# λ, R₀, and the mean and variance of longevity, computed without this library.
ANSWERS = {
    "herb(500)": (1.0690143300, 1.5003859460, 1.9986835445, 4.6511571904),
    "herb(4000)": (1.0690144435, 1.5003862403, 1.9986839118, 4.6511586458),
    "herb(1000000)": (1.0690144453, 1.5003862449, 1.9986839177, 4.6511586689),
    "heavy(2000)": (1.0005370214, 1.0021757848, 1.8418201233, 3.4506581100),
    "traits(100, 50)": (1.0829517500, 1.6127520267, 2.0486103564, 5.4395953654),
    "traits(300, 200)": (1.0829534608, 1.6127495912, 2.0486166940, 5.4396007349),
    "genes(200, 100)": (1.0004193629, 1.0019129013, 1.7424071770, 3.2502670261),
    "cube(50)": (0.99507318279, 0.97895789661, 1.7721285477, 3.3355316535),
    "cube(160)": (0.99508112419, 0.97899204611, 1.7721522636, 3.3356454877),
    "meadow(60, 50)": (1.2114368461, 4.0417261722, 3.7253715118, 37.670732867),
    "islands(40, 30)": (0.94706511621, 0.074479591171, 9.6599032158, 200.10546262),
    "tree(2000)": (1.00130761777, 1.85019168206, 11.5525026408, 304.005261077),
    "tree(10000)": (1.00126461596, 1.82479578888, 11.2067704964, 288.697217468),
    "tree(100000)": (1.00126462085, 1.82479974978, 11.2067743139, 288.697619193),
    "hyper(60, 100, 5)": (0.997826772799, 0.931002965634, 11.4484783485, 227.523651638),
    "hyper(100, 200, 5)": (0.999454727773, 0.981307108204, 11.6420816363, 249.312279266),
    "hyper(100, 500, 20)": (0.999214029973, 0.97311754011, 11.6783641493, 250.485124347),
    "hyper(100, 1000, 100)": (0.999174277038, 0.97176716209, 11.6872635099, 250.769396346),
    "stand(1000, 10)": (1.01056488182, 15.2989658655, 22.8978002335, 4698.82100293),
    "stand(2000, 20)": (1.01048611358, 15.1197007065, 22.8140037774, 4664.76957396),
    "stand(4000, 50)": (1.01045312949, 15.0520419658, 22.7964144193, 4655.198929),
    "landscape(50)": (1.02994235391, 2.57612576441, 13.0666625927, 697.306234217),
    "landscape(200)": (1.04346436156, 4.64874709247, 13.9390975579, 902.092953868),
    "landscape(600)": (1.04861503496, 6.22861574422, 14.110362382, 958.826891272),
}
