import subprocess
import sys

import numpy as np
import pytest
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_digits, load_iris
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skminmax import (
    ConvergenceDisplay,
    HardMarginSVM,
    MaxLossRegressor,
    MinimumEnclosingBall,
    NotSeparableWarning,
    solve_game,
)

X = np.random.default_rng(0).standard_normal((3000, 8))


@pytest.fixture(autouse=True)
def no_window():
    plt.switch_backend("agg")
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def ball():
    return MinimumEnclosingBall(r=0.1).fit(X)


def legend(display):
    return [text.get_text() for text in display.ax_.get_legend().get_texts()]


def history(lower, upper):
    steps = np.arange(len(lower), dtype=float)
    return {"time": steps, "passes": steps, "lower": np.array(lower), "upper": np.array(upper)}


@pytest.mark.parametrize("against", ["time", "passes"])
def test_the_gap_is_the_distance_between_the_bounds(ball, against):
    display = ConvergenceDisplay.from_estimator(ball, against=against)
    (line,) = display.lines_
    assert_array_equal(line.get_xdata(), ball.history_[against])
    assert_allclose(line.get_ydata(), ball.history_["upper"] - ball.history_["lower"], atol=1e-14)
    assert display.ax_.get_yscale() == "log"
    assert against in display.ax_.get_xlabel().lower()
    assert display.figure_ is display.ax_.figure
    assert legend(display) == ["MinimumEnclosingBall"]


def test_the_bounds_close_in_on_the_answer(ball):
    upper, lower = ConvergenceDisplay.from_estimator(ball, kind="bounds").lines_
    assert_array_equal(upper.get_ydata(), ball.history_["upper"])
    assert_array_equal(lower.get_ydata(), ball.history_["lower"])
    assert lower.get_ydata()[-1] == pytest.approx(ball.radius_)
    assert upper.get_color() == lower.get_color()
    assert (upper.get_linestyle(), lower.get_linestyle()) == ("-", "--")


def test_fits_share_axes_and_take_styles_under_any_alias(ball):
    first = ConvergenceDisplay.from_estimator(ball, name="one", kind="bounds", c="red", ls=":")
    second = ConvergenceDisplay.from_estimator(ball, ax=first.ax_, kind="bounds", label="two")
    assert second.ax_ is first.ax_
    assert [line.get_color() for line in first.lines_] == ["red", "red"]
    assert first.lines_[0].get_linestyle() == ":"
    assert legend(second) == ["one", "two"]


def test_a_display_draws_again_elsewhere(ball):
    display = ConvergenceDisplay.from_estimator(ball)
    _, ax = plt.subplots()
    assert display.plot(ax, kind="bounds", name="again") is display
    assert display.ax_ is ax and display.lines_ == list(ax.lines)
    assert legend(display) == ["again"]


def test_each_pair_of_classes_has_its_curve():
    iris = load_iris()
    with pytest.warns(NotSeparableWarning):
        svm = HardMarginSVM().fit(iris.data, iris.target_names[iris.target])
    display = ConvergenceDisplay.from_estimator(svm, kind="bounds", name="")
    assert legend(display) == [
        "setosa vs versicolor",
        "setosa vs virginica",
        "versicolor vs virginica",
    ]
    ends = [line.get_ydata()[-1] for line in display.lines_[:4]]
    assert_allclose(ends, np.repeat(svm.margin_[:2], 2))


def test_each_target_has_its_curve():
    model = MaxLossRegressor().fit(X[:, 2:], X[:, :2])
    display = ConvergenceDisplay.from_estimator(model, kind="bounds", name="fit")
    assert legend(display) == ["fit, target 0", "fit, target 1"]
    assert_allclose([line.get_ydata()[-1] for line in display.lines_[::2]], model.max_loss_)
    assert legend(ConvergenceDisplay(model.history_).plot()) == ["problem 0", "problem 1"]


def test_many_problems_share_a_colour_and_a_label():
    display = ConvergenceDisplay.from_estimator(HardMarginSVM().fit(*load_digits(return_X_y=True)))
    assert len(display.lines_) == 45
    assert len({line.get_color() for line in display.lines_}) == 1
    assert legend(display) == ["HardMarginSVM, 45 problems"]


def test_pipelines_and_searches_show_their_last_step():
    pipeline = make_pipeline(StandardScaler(), MinimumEnclosingBall())
    search = GridSearchCV(pipeline, {"minimumenclosingball__r": [0.5, 1.0]}, cv=2).fit(X)
    assert ConvergenceDisplay.from_estimator(search).history is search.best_estimator_[-1].history_


def test_results_of_functions():
    result = solve_game(X[:300])
    display = ConvergenceDisplay.from_result(result, kind="bounds")
    assert_allclose([line.get_ydata()[-1] for line in display.lines_], result.value)
    assert display.ax_.get_legend() is None


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("lower", "upper", "gaps"),
    [
        ([-np.inf, 1.0, 1.0], [np.inf, np.inf, 3.0], [np.nan, np.nan, 2.0]),
        ([0.0, 4.0, 4.0 + 1e-15], [5.0, 4.0, 4.0], [5.0, 2.0**-50, 2.0**-50]),
        ([0.0, 0.0], [8.0, 0.0], [8.0, 2.0**-49]),
        ([0.0], [0.0], [2.0**-52]),
        ([], [], []),
    ],
)
def test_bounds_that_are_infinite_meet_or_cross(lower, upper, gaps):
    display = ConvergenceDisplay(history(lower, upper)).plot()
    assert_allclose(display.lines_[0].get_ydata(), gaps)
    display.figure_.canvas.draw()


def test_bad_input_is_named_and_opens_no_figure(ball):
    for unfitted in (HardMarginSVM(), make_pipeline(StandardScaler(), HardMarginSVM())):
        with pytest.raises(NotFittedError, match="HardMarginSVM"):
            ConvergenceDisplay.from_estimator(unfitted)
    with pytest.raises(ValueError, match="LinearRegression has no history_"):
        ConvergenceDisplay.from_estimator(LinearRegression().fit(X, X[:, 0]))
    with pytest.raises(ValueError, match="from_result"):
        ConvergenceDisplay.from_estimator(solve_game([[1.0]]))
    with pytest.raises(ValueError, match="from_estimator"):
        ConvergenceDisplay.from_result(ball)
    with pytest.raises(ValueError, match="kind must be one of 'gap', 'bounds'"):
        ConvergenceDisplay.from_estimator(ball, kind="loss")
    with pytest.raises(ValueError, match="against must be one of 'time', 'passes'"):
        ConvergenceDisplay.from_estimator(ball, against="calls")
    assert not plt.get_fignums()


def test_only_drawing_needs_matplotlib():
    script = (
        "import sys; sys.modules['matplotlib'] = None; import skminmax; "
        "ball = skminmax.MinimumEnclosingBall().fit([[0], [2]]); print(ball.radius_); "
        "skminmax.ConvergenceDisplay.from_estimator(ball)"
    )
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert run.stdout == "1.0\n"
    assert "ImportError: ConvergenceDisplay needs matplotlib" in run.stderr
