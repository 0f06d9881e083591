"""The forecasting models, against their equations and against series whose future is known."""

import numpy as np
import pytest
from scipy import stats
from scipy.signal import lfilter
from sklearn.svm import SVR

import forecasts
from sensieve.evaluation.forecast_errors import Errors
from sensieve.forecasting import gpr, intervals, svr, transitions
from sensieve.forecasting.power_curve import Curve
from signals import noise, turbine

STEPS, FRESH = np.arange(40), np.zeros(1, svr.TRUST)


def test_the_modified_algorithm_solves_what_the_plain_one_does_not():
    modified, plain = (forecasts.minimum(each, forecasts.rosenbrock, 5, 0) for each in ("modified", "plain"))
    assert modified < 1e-5 < plain
    assert forecasts.minimum("modified", forecasts.michalewicz, 10, 0, 200_000) == pytest.approx(-9.660, rel=0.01)


def test_a_search_stays_in_its_box_and_counts_its_evaluations():
    seen = []
    search = transitions.Search(lambda x: seen.append(x) or x.sum(axis=1), np.zeros(3), np.ones(3), 0).modified(5000)
    points = np.concatenate(seen)
    assert (points.min() >= 0, points.max() <= 1, search.evaluations) == (True, True, len(points))


@pytest.mark.parametrize(("kept", "lags"), [(0.0, 2), (0.9, 3), (0.94, 5), (0.999, 8)])
def test_the_lags_follow_the_autocorrelation(kept, lags):
    assert svr.fitting.lags_for(lfilter([1], [1, -kept], noise(200_000))) == lags


def test_the_kernels_are_the_papers():
    x = noise(6).reshape(2, 3).astype(np.float32)
    apart = (x[0] - x[1]) / 2
    wavelet = np.prod(np.cos(1.5 * apart) * np.exp(-(apart**2)))
    combined = svr.similarity.gram_matrix(svr.Kernel(1, 0.4, 3, 2, 1.5), x)[0, 1]
    assert combined == pytest.approx(0.4 * (x[0] @ x[1] + 1) ** 3 + 0.6 * wavelet, rel=1e-5)


def test_the_stored_arrays_predict_as_the_library_does():
    values = 10 + np.sin(np.arange(400) / 3) + 0.1 * noise(400)
    models = svr.fit(values, "rbf", by_trend=False).model
    settings, (inputs, _, sizes) = svr.Kernel(*models[0]["kernel"]), svr.model.read_windows(models, values)
    changes = np.clip(np.diff(values)[-len(sizes) :] / sizes, -svr.fitting.LARGEST_TARGET, svr.fitting.LARGEST_TARGET)
    library = SVR(gamma=settings.width**-2, C=settings.cost, epsilon=svr.fitting.TUBE).fit(inputs, changes)
    theirs = values[-11:-1] + sizes[-10:] * library.predict(inputs[-10:])
    np.testing.assert_allclose(svr.paths(models, FRESH, values, np.arange(390, 400), 1)[:, 0], theirs, atol=1e-3)


def test_a_model_from_a_gale_serves_in_a_calm():
    gale = turbine(1500)[0]
    model, origins = svr.fit(gale[:1000]).model, np.arange(1000, 1500)
    np.testing.assert_allclose(
        svr.paths(model, FRESH, gale / 20, origins, 2), svr.paths(model, FRESH, gale, origins, 2) / 20, 1e-5
    )


def test_a_model_that_no_longer_fits_gives_way_to_persistence():
    jumpy, smooth = noise(1000), np.cumsum(lfilter([1], [1, -0.5], noise(1000, 1)))
    model, steps = svr.fit(jumpy).model, np.abs(np.diff(smooth)[99:]).mean()
    stubborn = svr.paths(model, FRESH, smooth, np.arange(100, 1000), 1)[:, 0]
    yielding = svr.one_step_forecasts(model, FRESH.copy(), smooth, 100, 1000)
    assert np.abs(yielding - smooth[100:]).mean() < 1.01 * steps < np.abs(stubborn - smooth[100:]).mean() / 1.2


def test_a_model_for_each_trend_learns_what_one_line_cannot():
    values, errors = noise(1200), {}
    for index in range(2, 1200):  # it falls after any move, up or down
        values[index] -= 0.7 * abs(values[index - 1] - values[index - 2])
    for by_trend in False, True:
        model = svr.fit(values[:600], "linear", by_trend=by_trend).model
        errors[by_trend] = np.abs(svr.paths(model, FRESH, values, np.arange(600, 1200), 1)[:, 0] - values[600:])
    assert errors[True].mean() < 0.9 * errors[False].mean()


@pytest.mark.parametrize("errors", [noise(5000), stats.t(3).rvs(5000, 0), noise(5000) * np.geomspace(1, 100, 5000)])
def test_intervals_hold_their_share_of_any_errors(errors):
    assert np.mean(np.abs(errors) <= intervals.reaches(errors)) == pytest.approx(0.95, abs=0.01)


def test_the_marginal_likelihood_is_that_of_a_multivariate_normal():
    values, points = np.cumsum(noise(12)), np.random.default_rng(0).uniform(0.5, 1.5, (2, gpr.SETTING_COUNT))
    rises, apart, likelihoods = np.diff(values), np.abs(np.subtract.outer(STEPS[:11], STEPS[:11])), []
    for point in points:
        steady, smooth, walk, jitter = gpr.model.VARIANCE_RANGE ** (point[:4] - 1)
        length = 2 * 32 ** (point[gpr.model.LENGTH] - 0.5)
        shape = steady + smooth * np.exp(-((apart / length) ** 2) / 2) + walk * (apart == 0)
        shape += jitter * (2.0 * (apart == 0) - (apart == 1))
        best = rises @ np.linalg.solve(shape, rises) / 11
        likelihoods.append(stats.multivariate_normal(cov=best * shape).logpdf(rises))
    costs = gpr.process.costs(np.zeros(1, gpr.MODEL), STEPS[:12], values, points)
    assert costs[0] - costs[1] == pytest.approx(likelihoods[1] - likelihoods[0])


@pytest.mark.parametrize("optimiser", ["msta", "sta", "gradient"])
@pytest.mark.parametrize("truth", [1.4**STEPS, 50.0 + 8 * STEPS, 20.0 - 3 * STEPS, -(1.2**STEPS), 7 + 0.0 * STEPS])
def test_a_gaussian_process_follows_growth(truth, optimiser):
    values = truth[:12] * (1 + 0.002 * noise(12))
    model = gpr.fit(STEPS[:12], values, optimiser)
    expected, lower, upper = gpr.forecast(model, STEPS[:12], values, STEPS[12:15], gpr.quantiles(1.96)[12]).T
    np.testing.assert_allclose(expected, truth[12:15], rtol=0.03)
    assert ((lower < truth[12:15]) & (truth[12:15] < upper)).all()


def test_a_curve_is_fitted_through_stops_and_agrees_with_the_makers_table():
    wind, power = turbine(5000)
    power[:200] = power[1000:1600] = 0
    speeds = np.arange(26.0)
    table, fitted = Curve.from_table(speeds, turbine(0, speeds)[1]), Curve.fitted(wind, power)
    assert (table.cut_in, table.rated_speed, table.cut_out) == (3, 12, 25)
    assert (fitted.cut_in, fitted.rated_speed) == (pytest.approx(3.2, abs=0.5), pytest.approx(12, abs=1))
    np.testing.assert_allclose(fitted.power(speeds[:20]), table.power(speeds[:20]), atol=80)
    least, most = table.power_range(np.array([1.0, 20.0]), np.array([2.0, 30.0]))
    assert (least.tolist(), most.tolist()) == ([0, 0], [0, 2000])


def test_the_measures_are_the_papers():
    errors = Errors.of(np.array([2.0, 8.0, 0.0]), np.array([3.0, 4.0, 1.0]))
    assert (errors.mape, errors.mape_of_mean, errors.mse, errors.mpe) == pytest.approx((50, 60, 6, 50))
