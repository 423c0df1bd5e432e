"""Gu and Zhou's Allen-Cahn study, with the true space-time white noise and method="auto" added."""

import argparse
import math
import warnings
from pathlib import Path

import torch
from matplotlib.figure import Figure

import torchgad
from torchgad import GAD, HMM, SCM

MACRO_STEP, MICRO_STEP = 0.025, 0.01  # of the HMM
STEP, EPSILON = 0.01, 1e-3  # of the SCM


class Study:
    """The full study has the paper's mesh and steps. The quick one has wider walls."""

    def __init__(self, quick, out):
        self.quick, self.out = quick, out
        self.options = {"points": 32, "kappa": 0.05} if quick else {}
        self.model = model = torchgad.systems.AllenCahn(**self.options)
        self.start = self.exact = torch.cos(math.pi * model.grid)
        self.closed = torchgad.VectorField(model.averaged_force)
        self.closed.is_gradient = True
        self.closed.norm_weights, self.closed.slow_operator = (
            model.norm_weights,
            model.slow_operator,
        )
        self.exact = torchgad.find_saddle(self.closed, self.start, tol=1e-10, seed=0).x
        self.rows = []

    def run(self, name, method, **options):
        options = {"seed": 0, "log_dir": self.out / name.replace(" ", "-"), **options}
        result = torchgad.find_saddle(
            self.model, self.start, 0 * self.start, method=method, max_force_calls=10**9, **options
        )
        self.rows.append((name, method, result))
        return result

    def error(self, u):
        return (u - self.exact).square().mean(-1).sqrt()

    def averaged(self, result):
        """The time, the force calls and the error of the averaged output."""
        reports = [report for report in result.history if report.average is not None]
        errors = self.error(torch.stack([report.average for report in reports]))
        return [r.time for r in reports], [r.force_calls for r in reports], errors

    def floor(self, micro_step):
        """The L² error of an average over a fast time of 1, sqrt(trace(DF⁻¹ A DF⁻ᵀ))."""
        model, eye = self.model, torch.eye(len(self.start), dtype=torch.float64)
        rates, modes = torch.linalg.eigh(-model.fast_operator(eye))
        # Samples a step apart. For a short step this is (mu sigma / rate)².
        noise = (model.mu * model.sigma) ** 2 / (2 * rates) * micro_step
        noise = noise / torch.tanh(rates * micro_step / 2)
        jacobian = torch.autograd.functional.jacobian(model.averaged_force, self.exact)
        return float(torch.linalg.solve(jacobian, modes * noise.sqrt()).norm())

    def panels(self, count):
        figure = Figure((5.6 * count, 4.4), dpi=130, layout="constrained")
        return figure, figure.subplots(1, count)

    def profiles(self):
        figure, panels = self.panels(2)
        print("| Walls | mu | Energy | u in the first cell | Leading eigenvalues | Status |")
        print("|---" * 6 + "|")
        for walls, axes in zip((1, 2), panels, strict=True):
            for mu in (0.0, 1.0):
                model = torchgad.systems.AllenCahn(**self.options, mu=mu)
                u = torch.cos(walls * math.pi * model.grid)
                # At mu = 0 the walls slide freely, so there is no isolated point for auto to find.
                hmm = HMM(macro_step=0.2, micro_step=1, micro_steps=2, replicas=4, duration=10)
                method, index = ("auto", walls) if mu else (hmm, 1)
                hmm.audit = False
                u = torch.tanh(u / (walls * math.pi * model.kappa)) if mu else u
                found = torchgad.find_saddle(model, u, 0 * u, index=index, method=method, seed=0)
                axes.plot(model.grid, found.x, "-" if mu else "--", label=f"mu = {mu:g}")
                values = ", ".join(f"{value:.3g}" for value in found.eigenvalues) if mu else ""
                status = f"{found.status.name}, index {found.index}" if mu else "not audited"
                energy = model.averaged_energy(found.x)
                print(
                    f"| {walls} | {mu:g} | {energy:.8f} | {found.x[0]:.6f} | {values} | {status} |"
                )
            axes.set(xlabel="x", ylabel="u", title="One wall" if walls == 1 else "Two walls")
            axes.legend()
        figure.savefig(self.out / "profiles.png")

    def hmm(self):
        figure, (by_time, by_cost) = self.panels(2)
        times = {"macro_step": 0.1, "duration": 8} if self.quick else {}
        times = {"macro_step": MACRO_STEP, "duration": 15, "gamma": 1, "audit": False, **times}
        history = torchgad.find_saddle(self.closed, self.start, method=GAD(**times), seed=0).history
        by_time.semilogy(history.time, self.error(history.x), "k", label="GAD on the closed form")
        results = {}
        for samples in (100, 1000) if self.quick else (1000, 10_000):
            # The M samples of a macro-step come from a batch of replicas, which is far quicker.
            steps = 10 if self.quick else 50
            sampling = {
                "micro_step": MICRO_STEP,
                "micro_steps": steps,
                "replicas": samples // steps,
            }
            method = HMM(**times, **sampling, burn_in=times["duration"] / 3)
            name = f"HMM M={samples}"
            history = results.setdefault(name, self.run(name, method)).history
            by_time.semilogy(history.time, self.error(history.x), label=name)
            by_cost.loglog(history.force_calls, self.error(history.x), label=name)
        by_time.set(xlabel="time", ylabel="L² error", ylim=(1e-5, 1))
        by_cost.set(xlabel="force calls", ylabel="L² error")
        by_time.legend()
        by_cost.legend()
        figure.savefig(self.out / "hmm.png")
        return results

    def scm(self):
        step, burn_in, duration = (4 * STEP, 6, 12) if self.quick else (STEP, 10, 100)
        common = {"step": step, "epsilon": EPSILON, "estimator": "c2", "replicas": 1, "gamma": 1}
        common |= {"burn_in": burn_in, "audit": False}
        plain = self.run("SCM", SCM(**common, duration=duration))
        # The paper shrinks the step from when the error is 1e-2, which its noise may never allow.
        decay_from, end = (6, 7.5) if self.quick else (8, 12)
        method = SCM(**common, decay=0.5, decay_from=decay_from, duration=end)
        results = {"SCM": plain, "adaptive SCM": self.run("adaptive SCM", method)}
        figure, panels = self.panels(2)
        for axes, until in zip(panels, (duration, min(duration, 20)), strict=True):
            for colour, (name, result) in zip(("C0", "C1"), results.items(), strict=True):
                history, (times, _, errors) = result.history, self.averaged(result)
                axes.semilogy(history.time, self.error(history.x), colour, alpha=0.5, label=name)
                axes.semilogy(
                    times, errors, f"{colour}--", linewidth=2.5, label=f"{name}, averaged"
                )
            axes.axvline(decay_from, color="0.6", linewidth=0.8, label="ε' starts to shrink")
            axes.set(xlabel="time", ylabel="L² error", xlim=(0, until))
        panels[0].legend()
        figure.savefig(self.out / "scm.png")
        return results

    def costs(self, results):
        figure, axes = self.panels(1)
        figure.set_size_inches(7.5, 5)
        for name, result in results.items():
            history, (_, calls, errors) = result.history, self.averaged(result)
            early = history.force_calls < calls[0]
            calls = [*history.force_calls[early].tolist(), *calls]
            axes.loglog(calls, torch.cat([self.error(history.x[early]), errors]), label=name)
        auto = self.run("auto", "auto", tol=1e-5)
        errors = self.error(torch.cat([auto.history.x, auto.x[None]]))
        axes.loglog(
            [*auto.history.force_calls.tolist(), auto.force_calls], errors, "k.-", label="auto"
        )
        calls = torch.logspace(5, 7.2, 2)
        floor = self.floor(MICRO_STEP) / (MICRO_STEP * calls).sqrt()
        axes.loglog(calls, floor, ":", color="0.4", label="noise floor at the HMM's micro-step")
        axes.set(xlabel="force calls", ylabel="L² error of the output")
        axes.legend()
        figure.savefig(self.out / "cost.png")

    def table(self):
        print("\n| Run | Force calls | L² error of the output | Noise floor |\n|---|---|---|---|")
        for name, method, result in self.rows:
            floor = ""
            if method != "auto":
                calls, step = self.averaged(result)[1], result.history[-1].settings["micro_step"]
                streams = 2 if isinstance(method, SCM) else 1  # the second one only serves DF
                floor = (
                    f"{self.floor(step) / math.sqrt((calls[-1] - calls[0]) / streams * step):.1e}"
                )
            print(f"| {name} | {result.force_calls:.1e} | {self.error(result.x):.1e} | {floor} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a coarse mesh and short runs")
    parser.add_argument("--out", type=Path, default=Path("logs/allen_cahn"))
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    # The runs with the paper's settings have fixed lengths, and are not audited.
    warnings.simplefilter("ignore", torchgad.SearchWarning)
    study = Study(options.quick, options.out)
    study.profiles()
    study.costs(study.hmm() | study.scm())
    study.table()
    print(f"\nPictures and TensorBoard runs are in {options.out}")


if __name__ == "__main__":
    main()
