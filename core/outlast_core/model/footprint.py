"""About how much memory a job will take, worked out from its study before any is taken.

The figures are those of the samplers' largest arrays, rounded up from measured peaks.
"""

from dataclasses import dataclass

from outlast_core.arrays import Design
from outlast_core.errors import InvalidStudy
from outlast_core.formulas.splitting import split
from outlast_core.model.black_box import inequalities
from outlast_core.model.call_footprint import CallFootprint
from outlast_core.model.grid import time_grid
from outlast_core.parallel import thread_count
from outlast_core.study import Study
from outlast_core.uncertainty.paths import positive
from outlast_core.uncertainty.processes import FormulaProcess, GaussianProcess, PulseProcess

MOST_BYTES = 2 << 30
# Seeking each limit state's failures on its own costs the square of their number.
MOST_SEARCHED_MODES = 64

# Smaller blocks would fit a core's own cache, but threads would then queue for the interpreter.
_BLOCK_POINTS = 2**19
_ORDINARY_WIDTH = 8  # processes and inequalities; a study with more gets smaller blocks
_FEWEST_IN_BLOCK = 4
_LARGER_FOR_STATES = 3  # each time step has an overhead, which the samples of a block share
# Beside a process on the nodes. A forcing is held at three places in each step.
_STATE_WIDTH, _FORCING_WIDTH = 2, 2
_FINER_AT_PULSES = 3  # a life may have over twice as many steps as the grid; each has its own time

_BASE_BYTES = 200 << 20  # Python, NumPy and SciPy
# By correlation function: its map's bytes for each node, and its numbers for each length.
_GAUSSIAN_MAPS = {
    "squared_exponential": (200, 2),
    "matern52": (540, 6),
    "matern32": (1600, 16),
    "exponential": (180, None),  # one number for each node
}
_SPECTRUM_BYTES = 24  # for each node, and each knot of the kernel's reach
# A point of a block is held in double precision, with temporaries, for each process and inequality.
_BYTES_PER_POINT_AND_WIDTH, _BYTES_PER_POINT = 20, 40
_MOMENT_BLOCKS = 4  # the processes' moments are taken from so many blocks at once
# Subset levels hold at least 64 standard normal vectors each, and a search has a dozen levels.
_BYTES_PER_NUMBER = 64 * 4 * 12
_LEVEL_SAMPLES, _LEVEL_NUMBERS = 2048, 2**23  # the most that one level holds
_METHODS_WITHOUT_SEARCH = ("monte_carlo", "subset", "form", "phi2")


def point_weight(study: Study) -> float:
    """What a point, which is one sample at one node, costs beside that of an ordinary study."""
    return max(1.0, _width(study) / _ORDINARY_WIDTH)


def block_points(study: Study) -> int:
    """How many points to work on at once."""
    return int(_BLOCK_POINTS * (_LARGER_FOR_STATES if study.states else 1) / point_weight(study))


@dataclass(frozen=True)
class Need:
    """In bytes."""

    maps: float  # from standard normal numbers to the processes' paths
    paths: float  # the standard normal vectors and paths that are held at once
    block: float  # for each thread
    searches: float  # what is kept of the search for each limit state's failures

    def total(self, threads: int) -> float:
        return _BASE_BYTES + self.maps + self.paths + threads * self.block + self.searches


def memory_need(study: Study, design: Design, nodes: int, *, optimizing: bool = False) -> Need:
    map_bytes, numbers = _paths(study, design, nodes)
    points = max(block_points(study), _FEWEST_IN_BLOCK * nodes)
    block = points * (_BYTES_PER_POINT_AND_WIDTH * _width(study) + _BYTES_PER_POINT)
    moments = _MOMENT_BLOCKS * points * 8 * len(study.processes)
    if study.states:  # which are integrated for all of them
        moments = _MOMENT_BLOCKS * block

    calls = CallFootprint.of(study)
    modes, method = len(study.modes), study.analysis.method
    searched = optimizing or method == "importance"
    searched |= modes <= MOST_SEARCHED_MODES and method not in _METHODS_WITHOUT_SEARCH
    numbers += len(study.random)
    level = 8 * _LEVEL_SAMPLES * modes + 4 * min(_LEVEL_SAMPLES * numbers, _LEVEL_NUMBERS)
    return Need(
        maps=map_bytes,
        paths=moments + _BYTES_PER_NUMBER * numbers,
        block=block + points * calls.per_point(),
        searches=searched * len(study.limit_states) * level,
    )


def check_memory(
    study: Study, *, optimizing: bool, most_bytes: int = MOST_BYTES, earlier_calls: int = 0
) -> None:
    """Raises `InvalidStudy`, naming what takes the memory, if the job would need too much."""
    design, calls = study.nominal_design, CallFootprint.of(study)
    nodes = len(time_grid(study, design).times)
    need = memory_need(study, design, nodes, optimizing=optimizing)
    answers, fits, bound = (
        calls.first_answers(),
        calls.first_fits(earlier_calls),
        calls.error_bound(),
    )
    total = need.total(threads=1) + answers + fits + bound
    if total <= most_bytes:
        return
    modes = _counted(len(study.limit_states), "limit state", "limit states")
    fitted = _counted(calls.fitted_outputs, "output", "outputs")
    outputs = "model.outputs" if study.model else "limit_state"
    paths = need.maps + need.paths + need.block
    largest = max(paths, need.searches, answers, fits, bound)
    if largest == answers:
        field, remedy = outputs, "return only the outputs that the study uses"
        cause = f"the first {_counted(calls.first_calls, 'call', 'calls')}, of "
        cause += f"{_counted(calls.outputs, 'output', 'outputs')} at "
        cause += f"{_counted(calls.instants, 'instant', 'instants')},"
        remedy += ", or use fewer time.nodes" + " or a smaller batch" * (study.analysis.batch > 1)
    elif largest == fits:
        field, remedy = outputs, "have the model return only those that can govern"
        cause = f"surrogates of {fitted}"
        remedy += ", or use a smaller batch" * (study.analysis.batch > 1)
    elif largest == bound:
        field, remedy = "limit_state", "put the target or the price on the system instead"
        cause = f"a surrogate's error in {modes}, {calls.goals:,} with a target or a price,"
    elif largest == need.searches:
        field, cause = "limit_state", f"a search for the failures of each of {modes}"
        remedy = "leave out those that never govern"
        remedy += "" if optimizing else ', or set analysis.method = "monte_carlo" or "subset"'
    elif calls.per_point() > 2 * _BYTES_PER_POINT_AND_WIDTH * _width(study):
        field, remedy = "model" if study.model else "random", "leave out those that matter least"
        cause = f"a surrogate of {calls.inputs:,} inputs and {fitted} over time"
    else:
        processes = _counted(len(study.processes), "process", "processes")
        if study.states:
            processes += f", {_counted(len(study.states), 'state', 'states')}"
        cause = f"{processes} and {modes} on {nodes:,} time nodes"
        if study.time and study.time.nodes:
            field, remedy = "time.nodes", "use fewer nodes, or leave their number to the solver"
        else:
            field, remedy = "process", "model the fastest processes by their extremes instead"
    raise InvalidStudy.at(
        field,
        f"{cause} would take about {total / 2**30:,.1f} GB of memory, and the limit "
        f"is {most_bytes / 2**30:.3g} GB; {remedy}",
    )


def fits_every_thread(study: Study, *, optimizing: bool) -> bool:
    """Each thread holds a block of its own. A job for which that is too much should use one."""
    design, calls = study.nominal_design, CallFootprint.of(study)
    need = memory_need(study, design, len(time_grid(study, design).times), optimizing=optimizing)
    of_calls = calls.first_answers() + calls.first_fits(0) + calls.error_bound()
    return need.total(thread_count()) + of_calls <= MOST_BYTES


def _width(study: Study) -> int:
    width = len(study.processes) + len(inequalities(study))
    if not study.states:
        return width
    _, parts = split([state.rate for state in study.states.values()], study.states)
    forcings = sum(
        not part.names.isdisjoint({"t", "age", *study.processes}) for part in parts.values()
    )
    width += len(study.processes) + _STATE_WIDTH * len(study.states) + _FORCING_WIDTH * forcings
    pulses = sum(isinstance(process, PulseProcess) for process in study.processes.values())
    return width * (_FINER_AT_PULSES + pulses - 1 if pulses else 1)


def _paths(study: Study, design: Design, nodes: int) -> tuple[float, float]:
    """The bytes of the processes' maps, and how many standard normal numbers the paths take."""
    span = study.time.end - study.time.start if study.time else 0.0
    maps: dict[object, float] = {}
    numbers = 0.0
    for process in study.processes.values():
        if isinstance(process, GaussianProcess) and process.spectrum:
            noise_filter = process.spectrum.at(design)
            maps[noise_filter] = _SPECTRUM_BYTES * noise_filter.reach * nodes
            numbers += span / noise_filter.spacing + 2 * noise_filter.reach
        elif isinstance(process, GaussianProcess):
            length = positive(process.length, design)
            node_bytes, per_length = _GAUSSIAN_MAPS[process.correlation]
            maps[process.correlation, length] = node_bytes * nodes  # like processes share one
            numbers += per_length * span / length if per_length else nodes
        elif isinstance(process, PulseProcess):
            numbers += 2 * span * positive(process.rate, design)  # an arrival and a size
        elif not isinstance(process, FormulaProcess):
            numbers += nodes
    # States take each smooth path halfway between the nodes too.
    return sum(maps.values()) * (2 if study.states else 1), numbers


def _counted(count: int, one: str, several: str) -> str:
    return f"{count:,} {one if count == 1 else several}"
