"""HMM and SCM against exact answers."""

import io
import math

import pytest
import torch

import torchgad
from tests.suite import CASES, F64, NonNormal, tensor
from torchgad import HMM, SCM, Status, find_saddle
from torchgad.models.base import evaluating
from torchgad.search.driver import drive
from torchgad.search.methods import prepare
from torchgad.search.problem import pose

pytestmark = pytest.mark.filterwarnings("ignore::torchgad.SearchWarning")
PAPER, ZERO = CASES["paper"], [0.0, 0.0]


def search(name, method, x0=None, **options):
    case = CASES[name]
    options = {"seed": 0, "compile": False, **options}
    return find_saddle(case.make(), x0 or case.x0, case.y0, method=method, **options)


def assert_within_errors(result, exact, tol):
    assert result.converged and result.index == 1
    assert (result.x - exact).norm() <= tol
    assert ((result.x - exact).abs() <= 4 * result.stderr).all()


@pytest.mark.parametrize("method", ["hmm", "scm"])
@pytest.mark.parametrize("start", [[1.0, 3.0], [3.8, 6.0]], ids=["s1", "s2"])
def test_defaults_reach_the_papers_saddles_within_their_errors(method, start):
    result = search("paper", method, start, tol=0.06)
    assert_within_errors(result, PAPER.root(start), 0.06)


@pytest.mark.parametrize("method", ["hmm", "scm"])
@pytest.mark.parametrize("name", ["non-normal", "quartic", "swirling", "multiplicative"])
def test_defaults_reach_saddles_that_the_papers_example_cannot_test(method, name):
    assert_within_errors(search(name, method, tol=0.06), CASES[name].saddle, 0.06)


@pytest.mark.parametrize(
    "method",
    [
        *(
            HMM(macro_step=0.1, replicas=256, jacobian=name, duration=1.5, audit=False)
            for name in ("covariance", "pathwise", "difference")
        ),
        *(
            SCM(step=0.004, epsilon=0.02, replicas=256, estimator=name, duration=1.5, audit=False)
            for name in ("c2", "half-c2", "c3", "difference")
        ),
    ],
    ids=lambda m: f"{type(m).__name__}-{getattr(m, 'jacobian', None) or m.estimator}",
)
def test_each_estimator_keeps_v_and_w_apart_and_the_path_straight(method):
    """DF is [[1, 3], [0, -1]] but E[D_x f] is [[-1, 0], [0, 0]], and the reflected flow is -x."""
    case, offset = CASES["non-normal"], tensor([0.0, 0.5])
    result = search("non-normal", method, (case.saddle + offset).tolist())
    values, right = torch.linalg.eig(case.jacobian(case.saddle))
    leading = values.real.argmax()
    v, w = right[:, leading].real, right.inverse()[leading].real
    assert (result.v.outer(result.w) - v.outer(w)).abs().max() < 0.25
    assert abs(result.eigenvalues[0] - values.real.max()) < 0.6  # one sample's error is 0.17
    # Reflecting along v instead of w would swing x[0] out to -0.55.
    assert (result.history.x[:, 0] - case.saddle[0]).abs().max() < 0.2


def test_bias_of_the_papers_euler_step_is_measured_and_never_converged():
    method = HMM(scheme="euler", micro_step=0.01, replicas=1024)
    result = search("paper", method, tol=0.02)
    shift = result.x - PAPER.saddle
    assert not result.converged and "bias" in result.message
    assert ((shift - tensor([0.030, -0.039])).abs() < 0.015).all()
    assert (shift.abs() < 2 * result.stderr).all()
    assert result.error_bound >= shift.norm() and result.bias > 0.02


def test_control_variates_take_the_hmm_below_the_noise_floor():
    result = search("paper", HMM(control_variates=True), tol=1e-4)
    assert result.converged and (result.x - PAPER.saddle).norm() <= 1e-4
    assert result.force_calls < 1e7  # plain sampling needs 1e10


@pytest.mark.parametrize("method", ["hmm", "scm"])
def test_minimum_is_left_along_v0_to_a_saddle_across_the_cut(method):
    model = torchgad.ExtendedLagrangian(
        lambda y: -2 * torch.cos(y[:, 0] - 0.2), lambda y: y, 20.0, 0.5, period=2 * math.pi
    )
    result = find_saddle(model, [0.2], [0.2], v0=[1], tol=0.05, method=method, seed=0)
    assert_within_errors(result, tensor([0.2 - math.pi]), 0.05)
    assert result.history.x[:8].min() > 0.19


def test_hmm_spends_exactly_its_micro_steps_and_m_grows_as_asked():
    method = HMM(
        macro_step=0.1, micro_step=0.2, micro_steps=10, replicas=3, growth=2, burn_in=0.45,
        duration=1.5, audit=False,
    )  # fmt: skip
    result = search("non-normal", method)
    lengths = [report.settings["micro_steps"] for report in result.history]
    assert lengths == [round(10 * max(1, k / 5) ** 2) for k in range(15)]
    assert result.history.force_calls.diff()[:3].tolist() == [30, 30, 30]
    assert [report.average is not None for report in result.history] == [False] * 4 + [True] * 11


def test_scm_shrinks_its_step_with_epsilon_and_hands_over():
    then = HMM(macro_step=0.25, micro_steps=20)
    method = SCM(
        step=0.02, epsilon=0.1, decay=0.5, decay_from=1, handover=1.5, then=then, duration=4
    )
    result = search("non-normal", method, tol=0.1)
    coupled = [report for report in result.history if report.phase == "scm"]
    assert coupled[-1].time == pytest.approx(1.5)
    assert coupled[0].settings["step"] == 0.02 > 5 * coupled[-1].settings["step"]
    assert all(r.settings["step"] / r.settings["epsilon"] == pytest.approx(0.2) for r in coupled)
    assert [report.phase for report in result.history][len(coupled) :] == ["hmm"] * 10
    assert result.converged and (result.x - CASES["non-normal"].saddle).norm() <= 0.1


class Many(torchgad.SlowFast):
    """Independent copies of one noisy variable, so that a short run measures their spread."""

    def slow_drift(self, x, y):
        return torch.cat([x[:, :1], -x[:, 1:]], 1) + y**2 - 1

    def fast_drift(self, x, y):
        return -y

    def fast_diffusion(self, x, y):
        return math.sqrt(2)

    def fast_energy(self, x, y):
        return (y**2).sum(1) / 2


def test_scm_fluctuates_as_the_root_of_epsilon_and_as_a_of_x_predicts():
    zero = torch.zeros(100, dtype=F64)
    estimate = torchgad.Averaged(Many(), zero, seed=0, effort=2, step=0.06).estimate(zero)
    spreads = []
    for epsilon in (0.08, 0.02):
        method = SCM(step=epsilon / 4, epsilon=epsilon, replicas=4, duration=7, audit=False)
        history = find_saddle(Many(), zero, zero, method=method, seed=0, compile=False).history
        spreads.append(float(history.x[history.time > 2].square().mean().sqrt()))
        predicted = float(method.predicted_covariance(estimate).diag().mean().sqrt())
        # Some 500 independent values leave 3% of error, and a finite epsilon about as much.
        assert predicted == pytest.approx(math.sqrt(epsilon / 4), rel=0.1)
        assert spreads[-1] == pytest.approx(predicted, rel=0.15)
    assert spreads[0] / spreads[1] == pytest.approx(2, rel=0.15)


def test_predicted_spread_reflects_the_noise_with_w():
    noise, mirror = tensor([[2, 0.5], [0.5, 1]]), tensor([[-1, -3], [0, 1]])
    zero = tensor(ZERO)
    estimate = torchgad.estimators.averaged.Estimate(
        zero, zero, zero, tensor([[1, 3], [0, -1]]), None, noise, True, 0
    )
    predicted = SCM(epsilon=0.1, replicas=5).predicted_covariance(estimate)
    torch.testing.assert_close(predicted, 0.1 / 5 * mirror @ noise @ mirror.T / 2)


@pytest.mark.parametrize(
    ("method", "micro_step", "time_per_time"),
    [
        (HMM(macro_step=0.25, micro_step=2, micro_steps=4, replicas=64, duration=130), 2, 32 * 64),
        (SCM(step=0.1, epsilon=0.01, replicas=100, duration=130), 10, 100 * 100),
    ],
    ids=["hmm", "scm"],
)
def test_plain_errors_on_a_stiff_field_lie_on_the_noise_floor(method, micro_step, time_per_time):
    """DF (mean x - x*) has covariance A / T. An explicit macro-step would need 0.05 here.

    That is the linear theory. With a few replicas, the jitter of v adds to the weakest modes.
    """
    model = torchgad.systems.AllenCahn(40, kappa=0.08)
    exact, eye = torch.cos(math.pi * model.grid), torch.eye(40, dtype=F64)
    for _ in range(12):
        jacobian = torch.autograd.functional.jacobian(model.averaged_force, exact)
        exact = exact - torch.linalg.solve(jacobian, model.averaged_force(exact))
    rates, modes = torch.linalg.eigh(-model.fast_operator(eye))
    noise = 40 * model.sigma**2 / (2 * rates) * micro_step / torch.tanh(rates * micro_step / 2)
    method.audit, method.burn_in = False, 10
    history = find_saddle(model, exact, 0 * exact, method=method, seed=0).history
    ends = [history[int((history.time - t).abs().argmin())] for t in (50, 90, 130)]
    integrals = torch.stack([0 * exact, *((r.average - exact) * (r.time - 10) for r in ends)])
    errors = integrals.diff(dim=0) / 40
    scores = (errors @ jacobian.T @ modes / (noise / (40 * time_per_time)).sqrt())[:, :20]
    assert abs(scores.square().mean().sqrt() - 1) < 3.5 / math.sqrt(2 * scores.numel())


@pytest.mark.parametrize(
    "method",
    [
        HMM(macro_step=0.025, micro_step=0.01, micro_steps=8, replicas=4, duration=1),
        SCM(step=0.01, epsilon=1e-3, replicas=1, estimator="c2", duration=1),
    ],
    ids=["hmm", "scm"],
)
def test_the_papers_steps_are_stable_on_a_mesh_ten_times_finer(method):
    model = torchgad.systems.AllenCahn(2000)
    u, method.audit = torch.cos(math.pi * model.grid), False
    result = find_saddle(model, u, u / 11, method=method, seed=0)
    assert result.history[-1].time == pytest.approx(1)
    assert model.averaged_energy(result.x) < model.averaged_energy(u) - 0.03
    assert result.v.diff().abs().max() < 0.2 * result.v.abs().max()


class Cliff(NonNormal):
    """The way to the saddle leaves the model's domain."""

    def slow_drift(self, x, y):
        return super().slow_drift(x, y) + 0 * (x[:, 1:] - 0.8).sqrt().detach()


@pytest.mark.parametrize("method", ["hmm", "scm"])
def test_nan_in_mid_run_ends_with_the_last_finite_state(method):
    result = find_saddle(Cliff(), [0.0, 2.0], ZERO, method=method, seed=0)
    assert result.status is Status.NON_FINITE and "NaN" in result.message
    assert result.x.isfinite().all() and result.y.isfinite().all() and result.x[1] < 1.5


@pytest.mark.parametrize(
    "method",
    [HMM(micro_step=0.2, micro_steps=100), HMM(micro_step=0.2), SCM(step=0.02, epsilon=0.1)],
)
def test_unstable_micro_step_is_named(method):
    result = search("paper", method)
    assert result.status in (Status.NON_FINITE, Status.DIVERGED)
    assert "= 0.2, is unstable" in result.message
    assert result.x.isfinite().all() and result.y.isfinite().all()


@pytest.mark.parametrize("method", ["hmm", "scm"])
def test_search_that_runs_off_says_so(method):
    result = search("paper", method, [5.71, 6.24], v0=[1, 0], tol=0.03)
    assert result.status is Status.DIVERGED and "another v0" in result.message
    assert result.x.isfinite().all()


@pytest.mark.parametrize("method", ["hmm", "scm"])
@pytest.mark.parametrize("budget", [300, 40_000, 200_000])
def test_budget_too_small_for_tol_is_kept_and_never_converged(method, budget):
    result = search("non-normal", method, tol=1e-5, max_force_calls=budget)
    assert result.status is Status.BUDGET_EXHAUSTED and f"{budget:,}" in result.message
    assert result.force_calls <= budget
    assert (result.x - CASES["non-normal"].saddle).norm() <= result.error_bound


@pytest.mark.parametrize("method", ["hmm", "scm"])
def test_float32_search_works_without_grad_and_makes_no_tensor_on_the_default_device(method):
    x0, exact = torch.tensor([0.2, 0.0], dtype=torch.float32), CASES["non-normal"].saddle
    with torch.no_grad(), torch.device("meta"):
        result = find_saddle(NonNormal(), x0, ZERO, method=method, tol=0.05, seed=0)
    assert result.x.dtype == result.y.dtype == torch.float32
    assert_within_errors(result, exact, 0.05)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
@pytest.mark.parametrize("method", ["hmm", "scm"])
def test_compiled_search_runs_on_cuda(method):
    x0 = tensor([0.2, 0.0]).cuda()
    result = find_saddle(NonNormal(), x0, ZERO, method=method, tol=0.05, seed=0, compile=True)
    assert result.x.is_cuda
    assert_within_errors(result, CASES["non-normal"].saddle.cuda(), 0.05)


@pytest.mark.parametrize("method", [HMM(), SCM(handover=8.0)], ids=["hmm", "scm"])
def test_search_rebuilt_from_its_saved_state_at_every_step_ends_bit_for_bit_alike(method):
    model, state = NonNormal(), None

    def fresh():
        return prepare(pose(model, [0.2, 0.0], ZERO, tol=0.05, seed=0), method)

    with evaluating(model):
        expected, spare = drive(fresh()), fresh()
        blank = spare.state_dict()
        with pytest.raises(torchgad.core.status.Stop) as stop:
            for count in range(10_000):
                if count % 7 == 0 or spare.stepper.audit.running:
                    file = io.BytesIO()
                    torch.save(spare.state_dict(), file)
                    state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
                    spare = fresh()
                    spare.load_state_dict(state)
                spare.step()
    found = spare.result(stop.value)
    assert (
        found.converged
        and found.force_calls == expected.force_calls > blank["meter"]["force_calls"]
    )
    assert torch.equal(found.x, expected.x) and torch.equal(found.stderr, expected.stderr)


@pytest.mark.parametrize(
    ("make", "error", "words"),
    [
        (lambda: HMM(macro_step=0), ValueError, "macro_step must be a finite positive"),
        (lambda: HMM(micro_step=-1), ValueError, "micro_step must be"),
        (lambda: HMM(micro_steps=2.5), ValueError, "micro_steps must be a whole"),
        (lambda: HMM(jacobian="exact"), ValueError, "jacobian must be one of"),
        (lambda: HMM(burn_in=3, duration=2), ValueError, "burn_in must be less"),
        (lambda: HMM(control_variates=True, replicas=2), ValueError, "at least 16"),
        (lambda: HMM(gamma=0, direction_steps=2), ValueError, "direction_steps must be None"),
        (lambda: SCM(step=math.nan), ValueError, "step must be"),
        (lambda: SCM(epsilon="small"), TypeError, "epsilon must be"),
        (lambda: SCM(gamma=0), ValueError, "gamma must be"),
        (lambda: SCM(then=HMM()), ValueError, "handover must be"),
        (lambda: SCM(handover=1, then=HMM(duration=2)), ValueError, "set on the SCM"),
        (lambda: search("swirling", SCM(estimator="c2")), ValueError, "needs fast_energy"),
        (lambda: search("swirling", HMM(jacobian="covariance")), ValueError, "needs fast_energy"),
        (lambda: search("multiplicative", SCM(scheme="heun")), ValueError, "depends on y"),
        (lambda: search("paper", "gad"), ValueError, "has a fast variable"),
        (
            lambda: find_saddle(torchgad.VectorField(torch.sin), [1.0], method="scm"),
            ValueError,
            "has none",
        ),
    ],
)
def test_bad_setting_is_refused_by_name(make, error, words):
    with pytest.raises(error, match=words):
        make()
