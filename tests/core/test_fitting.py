import numpy as np
import pytest
from scipy import signal, stats
from sklearn.gaussian_process.kernels import RBF, Matern

from outlast_core.errors import InvalidStudy
from outlast_core.fitting import fit_distribution, fit_gaussian_process, fit_gbm
from outlast_core.fitting.goodness import normality

LAWS = {
    "normal": stats.norm(-3, 2),
    "lognormal": stats.lognorm(0.5, scale=3e9),
    "gumbel": stats.gumbel_r(1, 2),
    "gumbel_min": stats.gumbel_l(-1, 2),
    "weibull": stats.weibull_min(1.5, scale=1e-6),
    "frechet": stats.invweibull(8, scale=2),
    "gamma": stats.gamma(3, scale=2),
    "exponential": stats.expon(scale=3),
    "rayleigh": stats.rayleigh(scale=2),
    "logistic": stats.logistic(0, 1),
    "beta": stats.beta(2, 2),
    "uniform": stats.uniform(2, 3),
    "triangular": stats.triang(0.2, -1, 3),
}


@pytest.mark.parametrize("family", LAWS)
def test_each_family_is_recognized(family):
    law = LAWS[family]
    best = fit_distribution(law.rvs(4000, random_state=1)).candidates[0]
    assert best.distribution == family
    assert best.mean == pytest.approx(law.mean(), abs=0.05 * law.std())
    assert best.std == pytest.approx(law.std(), rel=0.06)


@pytest.mark.parametrize(("family", "law"), [("normal", stats.norm), ("gumbel", stats.gumbel_r)])
@pytest.mark.parametrize("statistic_from", [stats.gamma(20), stats.t(6)])
def test_the_p_value_allows_for_estimated_parameters(family, law, statistic_from):
    values = statistic_from.rvs(60, random_state=2)
    found = fit_distribution(values, family).candidates[0].goodness
    oracle = stats.goodness_of_fit(law, values, n_mc_samples=499, rng=np.random.default_rng(3))
    assert found.anderson_darling == pytest.approx(oracle.statistic, rel=1e-5)
    assert found.p_value == pytest.approx(oracle.pvalue, rel=0.3, abs=0.02)


def test_a_true_model_gives_evenly_spread_p_values():
    samples = np.random.default_rng(4).normal(size=(80, 25))
    assert stats.kstest([normality(one).p_value for one in samples], "uniform").pvalue > 0.01


def test_poor_and_dependent_data_are_flagged():
    random = np.random.default_rng(5)
    mixed = random.permutation([*random.normal(0, 1, 100), *random.normal(8, 1, 50)])
    assert "rejects" in fit_distribution(mixed).warnings[0]
    record = signal.lfilter([1], [1, -0.8], random.normal(size=200))
    assert "fit a process" in fit_distribution(record, "normal").warnings[-1]


def test_a_small_flat_sample_does_not_lose_its_tails():
    candidates = fit_distribution(np.linspace(10, 11, 12)).candidates
    assert candidates[0].distribution not in ("uniform", "triangular")


def test_a_tiny_spread_about_a_large_mean():
    values = 1e9 + np.random.default_rng(6).normal(size=200)
    best = fit_distribution(values).candidates[0]
    assert best.mean == pytest.approx(values.mean(), abs=0.1)
    assert best.std == pytest.approx(values.std(), rel=0.05)


KERNELS = {
    "squared_exponential": RBF(1.5 / np.sqrt(2)),
    "exponential": Matern(1.5, nu=0.5),
    "matern32": Matern(1.5, nu=1.5),
    "matern52": Matern(1.5, nu=2.5),
}


def gaussian_record(correlation, times, random):
    """Of mean 10, standard deviation 2 and correlation length 1.5."""
    eigenvalues, modes = np.linalg.eigh(KERNELS[correlation](times[:, None]))
    return 10 + 2 * modes @ (np.sqrt(eigenvalues.clip(0)) * random.normal(size=len(times)))


def assert_near(estimate, truth, precision):
    assert abs(estimate.value - truth) < 3.5 * estimate.standard_error < precision * abs(truth)


@pytest.mark.parametrize("correlation", KERNELS)
def test_a_process_is_recovered_from_uneven_shuffled_readings(correlation):
    random = np.random.default_rng(7)
    times = random.uniform(0, 300, 900)
    best = fit_gaussian_process([(times, gaussian_record(correlation, times, random))]).candidates[
        0
    ]
    assert (best.correlation, best.noise) == (correlation, 0)
    assert_near(best.mean, 10, 0.1)
    assert_near(best.std, 2, 0.25)
    assert_near(best.length, 1.5, 0.5)


@pytest.mark.parametrize("noise", [0, 0.5])
def test_close_readings_of_a_smooth_process_with_or_without_noise(noise):
    random, times = np.random.default_rng(8), np.arange(0, 40, 0.1)
    records = [
        (
            times,
            gaussian_record("squared_exponential", times, random) + random.normal(0, noise, 400),
        )
        for _ in range(5)
    ]
    fit = fit_gaussian_process(records)
    assert fit.candidates[0].correlation == "squared_exponential"
    assert fit.candidates[0].noise == pytest.approx(noise, rel=0.1)
    assert_near(fit.candidates[0].std, 2, 0.3)
    assert_near(fit.candidates[0].length, 1.5, 0.2)
    assert any("measurement noise" in warning for warning in fit.warnings) == bool(noise)


def test_a_very_long_record():
    memory = np.exp(-1 / 50)
    shocks = np.random.default_rng(9).normal(0, 3 * np.sqrt(1 - memory**2), 200_000)
    values = signal.lfilter([1], [1, -memory], shocks)
    best = fit_gaussian_process([(0.01 * np.arange(len(values)), values)]).candidates[0]
    assert best.correlation == "exponential"
    assert best.std.value == pytest.approx(3, rel=0.05)
    assert_near(best.length, 0.5, 0.35)


def test_a_trend_is_flagged():
    times = np.arange(0, 150, 0.5)
    values = gaussian_record("matern32", times, np.random.default_rng(10)) + 0.05 * times
    assert any(
        "trend" in text for text in fit_gaussian_process([(times, values)], "matern32").warnings
    )


def gbm_record(times, drift, diffusion, random):
    dt = np.diff(times, prepend=times[0])
    gains = random.normal((drift - diffusion**2 / 2) * dt, diffusion * np.sqrt(dt))
    return times, 12 * np.exp(np.cumsum(gains))


def test_even_steps_give_the_published_estimates():
    times, values = gbm_record(0.5 * np.arange(40), 0.02, 0.1, np.random.default_rng(11))
    gains, fit = np.diff(np.log(values)), fit_gbm([(times, values)])
    assert fit.diffusion.value == pytest.approx(gains.std(ddof=1) / np.sqrt(0.5))
    assert fit.drift.value == pytest.approx(gains.mean() / 0.5 + gains.var(ddof=1) / (2 * 0.5))
    assert fit.initial == 12


def test_gbm_is_recovered_from_several_uneven_series():
    random = np.random.default_rng(12)
    times = [np.cumsum(random.exponential(1, count)) for count in random.integers(1, 60, 80)]
    fit = fit_gbm([gbm_record(one, -0.1, 0.3, random) for one in times])
    assert_near(fit.drift, -0.1, 0.25)
    assert_near(fit.diffusion, 0.3, 0.06)
    assert not any("rates" in warning or "correlated" in warning for warning in fit.warnings)


def test_what_gbm_leaves_out_is_flagged():
    random, times = np.random.default_rng(13), np.arange(60.0)
    unlike = [gbm_record(times, drift, 0.01, random) for drift in (-0.01, 0, 0.01)]
    assert "different rates" in fit_gbm(unlike).warnings[-1]
    assert "noise" in fit_gbm([(times, random.normal(12, 0.1, 60))]).warnings[-1]


def test_exact_growth_has_no_diffusion():
    fit = fit_gbm([(range(20), np.exp(0.03 * np.arange(20)))])
    assert (fit.drift.value, fit.diffusion.value) == pytest.approx((0.03, 0))
    assert fit.goodness is None


@pytest.mark.parametrize(
    ("fit", "arguments", "message"),
    [
        (fit_distribution, [[1, 2, 3]], "needs 5 or more"),
        (fit_distribution, [[2] * 9], "all are 2"),
        (fit_distribution, [[1, 2, 3, 4, np.nan]], "nan is not a usable number"),
        (fit_distribution, [[1, 2, 3, 4, -5], "lognormal"], "above 0, and one is -5"),
        (fit_gbm, [[]], "needs 3 or more steps"),
        (fit_gbm, [[([0, 1], [1, 0])]], "above 0"),
        (fit_gbm, [[([0, 1], [1])]], "2 times but 1 values"),
        (fit_gbm, [[([0, 1, 1], [1, 2, 3])]], "1 occurs more than once"),
        (fit_gaussian_process, [[]], "needs 10 or more"),
        (fit_gaussian_process, [[(range(20), [1] * 20)]], "all values are 1"),
        (fit_gaussian_process, [[(range(99), stats.norm.rvs(size=99, random_state=1))]], "no corr"),
    ],
)
def test_unfit_data_is_refused(fit, arguments, message):
    with pytest.raises(InvalidStudy, match=message):
        fit(*arguments)
