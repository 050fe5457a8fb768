"""The tuning numbers of the learning engine. One set serves every study.

Headings give the sections of docs/theory.md, and other numbers its equations.
`python -m benchmarks.ablation` measures any other value on generated studies, and
docs/benchmarks.md gives what each heuristic buys.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    # --- The initial design, section 7.1 ---
    # Calls beyond one for each input: a plane takes one, and two more give it an error.
    extra_first_calls: int = 3
    # Standard deviations that the first calls span. Most targets have a beta near it.
    first_reach: float = 3.4
    # The span grows to this while all answers are equal. Beyond it lies a Pf under 1e-9.
    widest_reach: float = 6.0
    # Calls for each input that may go into the search for a first failure.
    search_calls: int = 15

    # --- Which fits of a response are tried, sections 5.3 to 5.7 ---
    # Powers of the output (5.10), for responses that run away or span decades.
    warps: bool = True
    # Logarithms of positive inputs (5.11), which make a power law a plane.
    logarithmic_axes: bool = True
    # Matérn kernels (5.2), since a kink makes the squared exponential overconfident.
    rough_kernels: bool = True
    # Lets time and the other inputs each act alone (5.2a), so that a peak is learnt once.
    main_effects: bool = True
    # Lets the fit miss values that are far from the limit (5.4).
    far_nugget: bool = True
    # Lets the height and the timing of a peak depend on the inputs (5.3).
    growth: bool = True
    shear: bool = True
    # The most projections that become axes (5.11). Each costs one parameter for each input.
    directions: int = 3
    # Reads a floor or a ceiling as a bound on a smooth response (5.12).
    censoring: bool = True
    # Gives a jump past the limit to a classifier (5.15).
    jumps: bool = True
    # Closes a jump that holds no limit, and fits both of its sides as one (5.15a).
    steps: bool = True
    # Puts the signs back on an output that is an absolute value (5.20).
    magnitudes: bool = True
    # The most smooth branches of which an output may be the greatest or the least (5.22).
    branches: int = 4
    # Lets a jump or a collapse set in where an output passes a capacity (5.17).
    demands: bool = True
    # The nats by which a noisy model must trail before its noise is ruled out (5.19): 20 to 1.
    noise_evidence: float = 3.0
    # The search among these takes dozens of fits, so it waits until the training points
    # have grown by this factor, or by the second after a surprise.
    choose_again_after: float = 1.2
    choose_again_if_surprised: float = 1.03

    # --- Validation, section 6.1 ---
    # The weight that past residuals keep at each step. A bad one counts for about five steps,
    # since it judged a surrogate that has been refitted since.
    residual_memory: float = 0.6
    # The same for a second mean, which lasts for about twenty calls. A model that is surprised
    # again and again passes a few tests in a row by chance.
    lasting_memory: float = 0.95
    # k of (6.2). Hyperparameters from a handful of points are too sure of themselves.
    small_sample_inflation: float = 12.0
    # S0 of (6.2). Residuals beyond it show a wrong model, and not only a wrong scale.
    tolerable_scatter: float = 1.5
    # The standardized residual that chance seldom gives.
    surprise: float = 3.0

    # --- The error bound, sections 6.2, 6.3 and 7.1 ---
    # A surrogate's errors have heavier tails than its variance says: this share of them is taken
    # to be this many times as wide (6.4).
    tail_weight: float = 0.1
    tail_width: float = 2.0
    # k_c of (6.5). A mean error cannot be known better than the calls that tested it allow. Noise
    # is independent from call to call, so it needs less of a reserve.
    least_coherence: float = 2.0
    least_coherence_of_noise: float = 1.2
    # c0 of (6.5). A smooth fit rounds a kink off to one side, so its errors there do not cancel.
    coherence_at_kinks: float = 0.5
    # The same for a fit with a far nugget, which flattens every peak alike.
    coherence_if_loose: float = 0.75
    # The same for a response with a floor or a ceiling. It bends sharply on the way there, and a
    # fit lags behind it all along the limit.
    coherence_at_bounds: float = 1.0
    # Once the excess has fallen under this, a call at the limit must leave it there. A fall is
    # often the work of one lucky call, or of tests that were passed far from the limit.
    confirm_below: float = 5.0
    # The part of the tolerance that the surrogate may use. Sampling it is cheap, and gets the rest.
    surrogate_share: float = 0.9
    # k_e of (6.8): the least error that is reported, as a part of the tolerance. Kinks hide
    # failures more often than they feign them, so the second applies upwards.
    least_error: float = 0.4
    least_error_at_kinks: float = 1.2
    # Learning ends on so many times the realizations of a step, if those are few.
    last_effort: int = 4
    # Of the life's failures, the fewest in the span that stands for the worst period (6.9). In a
    # shorter one, the scatter of the realizations would pass for an error.
    least_span_share: float = 0.2
    # The bound is itself sampled. Without this, its scatter would restart learning that is done.
    leeway: float = 1.2

    # --- Exploration, section 7.3 ---
    # It starts at this excess. Sooner, it would spend calls on regions that learning visits anyway.
    explore_below: float = 3.0
    # A call must close this share of the regions to be worth its price (7.4).
    least_explored_share: float = 0.03
    # What is left open of the half-spaces is the chance of missing a hidden way to fail, and the
    # longer a run, the less one more call adds to its cost. So for them the share falls to the
    # first number over the count of calls, but not under the second.
    exploring_price: float = 1 / 3
    least_share_of_half_spaces: float = 0.005
    # The most inputs that one exploring call sets to extremes. More would leave the range in which
    # a simulator is valid.
    most_extremes: int = 10
    # The share of half-spaces that need a load of the known failures too; and the least load, in
    # standard deviations, with which a call closes those.
    needing_a_load: float = 2 / 3
    least_load: float = -1.0
    # Whether a corner that fails unforeseen is traced to the inputs that made it fail, and tested
    # for how it joins the known failures.
    follow_surprises: bool = True
    # The longest part of the life that may go without a call, since a peak could hide in it.
    # Six calls divide a life so.
    time_window: float = 0.15
    # After so many calls, a response that seems steady in time is followed over the life at its
    # median inputs, and at one call on the boundary if it is not smooth. One that took fewer is
    # simple, and a scan would add over a quarter to them.
    scan_after: float = 30
    # With a flat output, corners are explored all over the life if the known failures last for
    # this share of it: they do not explain then why the model takes the time.
    timeless_failures: float = 1 / 3
    # How far towards the known boundary a call must go to count as a visit there.
    boundary_reach: float = 0.8
    # A gap (7.6) has over this part of the usual margin, and yet is within so many standard
    # deviations of failing. It gets a call if it holds so many times the error allowed.
    gap_margin: float = 0.5
    gap_deviations: float = 3.0
    largest_gap: float = 2.0
    # The final sampling's failures send learning on at this many times the excess of its own
    # realizations (section 7.6). That is four times what they should hold, since they are few.
    sampled_failure_excess: float = 2.0

    # --- True calls, and giving up, sections 7.4 and 8 ---
    # Whether true calls take over when they are the cheaper way to the tolerance.
    true_calls: bool = True
    # How much cheaper they must be, since unlike learning they serve one design only.
    true_call_handicap: float = 1.5
    # Eta of (8.2). It bounds the weight of a failure where the surrogate is sure of none.
    defensive_share: float = 0.1
    # Fewer give no usable variance.
    fewest_true_calls: int = 24
    # Fitting time grows with the cube of the calls, and passes seconds for each call here.
    most_calls: int = 1200
    # Calls for which the forecast must stay over the budget. It is erratic while the model changes.
    patience: int = 80
    # A rate shows as the calls double, so a run that was on course for longer than that gets as
    # many calls again, up to this number.
    most_patience: int = 160
    # A request grows by one call for each so many that have been made. By then one answer changes
    # the surrogate little, and refitting after each would only cost time.
    calls_per_request: int = 30

    # --- Models with memory, section 9 ---
    # Lives beyond one for each static input. Each shows the dynamics hundreds of times, but how
    # they depend on the static inputs only once.
    extra_first_lives: int = 8
    # Of those in which an output moves. With fewer, the wrong equations fit, and lead nowhere.
    fewest_moving_lives: int = 8
    # The most by which the spread of a Gaussian load is raised in them, so that they show what
    # sets in only at high loads. Twice would leave the range in which many simulators are valid.
    first_severity: float = 1.7
    # Calls beyond the initial design, and calls that go as far as the limit. Fewer errors give
    # their own spread to no better than a quarter.
    fewest_tests_at_limit: int = 10
