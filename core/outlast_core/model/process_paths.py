"""The kind of sample path that each of a study's processes has."""

from outlast_core.arrays import Array, Design
from outlast_core.study import Study
from outlast_core.uncertainty.blocks import Blocks
from outlast_core.uncertainty.paths import BrownianGrowth, GammaWear, GaussianLoad, Paths
from outlast_core.uncertainty.processes import (
    BlockProcess,
    GammaProcess,
    GaussianProcess,
    GeometricBrownianMotion,
    PulseProcess,
)
from outlast_core.uncertainty.pulses import Pulses


def paths_of(study: Study, design: Design, times: Array) -> dict[str, Paths]:
    paths: dict[str, Paths] = {}
    for name, process in study.processes.items():
        match process:
            case GaussianProcess():
                paths[name] = GaussianLoad(process, design, times)
            case GeometricBrownianMotion():
                paths[name] = BrownianGrowth(process, times)
            case GammaProcess():
                paths[name] = GammaWear(process, times)
            case BlockProcess():
                paths[name] = Blocks(process, design, times)
            case PulseProcess():
                # Instants that the study fixes see only the pulses that act at them.
                fixed = study.time is not None and study.time.nodes is not None
                paths[name] = Pulses(process, design, times, stretched=not fixed)
    return paths
