"""The other side of each race in `benchmarks.speed`. Runs in an environment of its own.

python benchmarks/peers.py NAME prints the figures as JSON.
"""

import json
import os
import resource
import sys
import tempfile
import time
import types
from pathlib import Path
from typing import Any

import numpy as np

Figures = dict[str, float]
LENGTH, COS, SIN, R1, R2, NODES = 0.33541, 0.894427, 0.447214, 4.35e-3, 5.29e-3, 961


def kriging_data() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    points = rng.standard_normal((60, 5))
    return points, np.sin(points.sum(axis=1)), rng.standard_normal((200_000, 5))


def numpy_truss(count: int = 200_000) -> Figures:
    times = np.linspace(0, 10, NODES)
    eigenvalues, vectors = np.linalg.eigh(np.exp(-((12 * (times[:, None] - times)) ** 2)))
    kept = np.cumsum(eigenvalues) > 1e-4 * NODES
    basis, rng = (vectors[:, kept] * np.sqrt(eigenvalues[kept])).T.copy(), np.random.default_rng(1)
    start, failures = time.perf_counter(), 0
    for _ in range(count // 1000):
        h = 2000 + 400 * rng.standard_normal((1000, len(basis))) @ basis
        v = 1000 + 200 * rng.standard_normal((1000, len(basis))) @ basis
        euler = np.pi**3 * rng.normal(70e9, 2.1e9, (1000, 1)) / (4 * LENGTH**2)
        strength = np.pi * R1**2 * rng.normal(24.5643e6, 2.45643e6, (1000, 1))
        first, second = h / (2 * COS) - v / (2 * SIN), h / (2 * COS) + v / (2 * SIN)
        failed = (first > strength) | (-first > euler * R1**4) | (second > euler * R2**4)
        failures += failed.any(axis=1).sum()
    return {"rate": count / (time.perf_counter() - start), "pf": failures / count}


def openturns_truss(count: int = 4000) -> Figures:
    import openturns as ot

    grid = ot.RegularGrid(0, 10 / (NODES - 1), NODES)
    covariance = ot.SquaredExponential([1 / 12 / 2**0.5], [1.0])
    covariance.setNuggetFactor(1e-9)
    constants = ot.FunctionalBasisProcess(
        ot.Normal(2),
        [ot.SymbolicFunction(["t"], row) for row in (["1", "0"], ["0", "1"])],
        grid,
    )
    loads = [ot.GaussianProcess(covariance, grid) for _ in range(2)]
    h, v = f"(2000 + 400*h)/{2 * COS}", f"(1000 + 200*v)/{2 * SIN}"
    euler = f"{np.pi**3 * 70e9 / (4 * LENGTH**2)} * (1 + 0.03*e)"
    margin = ot.SymbolicFunction(
        ["h", "v", "e", "s"],
        [
            f"min({np.pi * R1**2 * 24.5643e6} * (1 + 0.1*s) - {h} + {v}, "
            f"{euler} * {R1**4} + {h} - {v}, {euler} * {R2**4} - {h} - {v})"
        ],
    )
    process = ot.CompositeProcess(
        ot.ValueFunction(margin, grid), ot.AggregatedProcess([*loads, constants])
    )
    event = ot.ProcessEvent(process, ot.Interval([-1e30], [0.0]))
    event.getRealization()
    start = time.perf_counter()
    pf = event.getSample(count).computeMean()[0]
    return {"rate": count / (time.perf_counter() - start), "pf": pf}


def sklearn_kriging() -> Figures:
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    points, values, tests = kriging_data()
    model = GaussianProcessRegressor(kernels.RBF(np.full(5, 2.0)), optimizer=None).fit(
        points, values
    )
    seconds = []
    for _ in range(5):
        start = time.perf_counter()
        model.predict(tests, return_std=True)
        seconds.append(time.perf_counter() - start)
    return {"rate": len(tests) / min(seconds)}


def uqpy_four_branch() -> Figures:
    # UQpy imports PyTorch for one type annotation.
    sys.modules["torch"] = types.SimpleNamespace(Tensor=type("Tensor", (), {}))  # type: ignore[assignment]
    import UQpy as uq
    from scipy.stats import qmc

    source = (
        "def g(samples):\n"
        "    a, b = samples[0]\n"
        "    bowl = 3 + 0.1*(a - b)**2\n"
        "    return min(bowl - abs(a + b)/2**0.5, 7/2**0.5 - abs(a - b))\n"
    )
    os.chdir(folder := tempfile.mkdtemp())
    Path("four_branch.py").write_text(source)
    sys.path.insert(0, folder)
    start, marginals = time.perf_counter(), [uq.Normal(), uq.Normal()]
    model = uq.RunModel(model=uq.PythonModel(model_script="four_branch.py", model_object_name="g"))
    surrogate = uq.GaussianProcessRegression(
        kernel=uq.utilities.RBF(),
        hyperparameters=[1.0, 1.0, 1.0],
        regression_model=uq.LinearRegression(),
        optimizer=uq.utilities.MinimizeOptimizer.MinimizeOptimizer(
            method="L-BFGS-B", bounds=[[1e-2, 1e2]] * 3
        ),
        optimizations_number=10,
        random_state=1,
    )
    learning = uq.AdaptiveKriging(
        distributions=marginals,
        runmodel_object=model,
        surrogate=surrogate,
        learning_function=uq.UFunction(),
        # Spread widely: from twelve plain samples it sees no failure, and stops at once.
        samples=qmc.LatinHypercube(2, seed=1).random(12) * 9 - 4.5,
        learning_nsamples=10_000,
        random_state=1,
    )
    learning.run(nsamples=52)
    return {"seconds": time.perf_counter() - start, "calls": len(learning.samples)}


def openturns_subset(thousands: int, runs: int = 25) -> Figures:
    import openturns as ot

    names = [f"x{i}" for i in range(1, 11)]
    function = ot.SymbolicFunction(names, [f"({' + '.join(names)})/sqrt(10)"])
    vector = ot.CompositeRandomVector(function, ot.RandomVector(ot.Normal(10)))
    start, estimates = time.perf_counter(), []
    for _ in range(runs):
        algorithm = ot.SubsetSampling(ot.ThresholdEvent(vector, ot.Greater(), 4.7534))
        algorithm.setMaximumOuterSampling(thousands)
        algorithm.setBlockSize(1000)
        algorithm.run()
        estimates.append(algorithm.getResult().getProbabilityEstimate())
    return {
        "seconds": (time.perf_counter() - start) / runs,
        "scatter": float(np.std(estimates) / 1e-6),
    }


def report(namespace: dict[str, Any]) -> None:
    """Runs the function named on the command line, and adds the process's peak memory."""
    figures = namespace[sys.argv[1]](*map(json.loads, sys.argv[2:]))
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(json.dumps(figures | {"megabytes": megabytes}))


if __name__ == "__main__":
    report(globals())
