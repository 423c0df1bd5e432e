"""Many variables and learned ones on real molecules, counting every step from the PDB file.

python -m benchmarks.many [--seeds N] [--first 0] study

helix      deca-alanine's minimum in its 20 torsions, to 10°
saddle     its saddle in the first ψ, from 15° away in a random direction
chain      connect from the helix to a first φ of +60°, and the committor of the highest saddle
positions  the dipeptide's rate in the fitted positions of its ten heavy atoms
speed      steps per second of a whole search beside OpenMM's own
passes     of a module that gives the dipeptide's φ and ψ, in a search
mlcolvar   a saddle along a model of that package
"""

import argparse
import itertools
import math
import time
import warnings

import numpy as np
import openmm
import torch

import torchgad
from benchmarks import _molecules as molecules
from torchgad.openmm import FreeEnergy
from torchgad.variables import Distances, Positions, Torsions

# In degrees, from 1 ns of restrained dynamics each, and good to about 1° over all torsions.
HELIX = [-57.8, -24.9, -61.3, -33.5, -70.8, -35.9, -68.4, -37.5, -65.7, -39.4]
HELIX += [-65.8, -38.7, -66.2, -36.8, -68.5, -34.6, -71.2, -19.6, -87.2, -2.4]
SADDLE = [-88.2, -116.0, -56.0, -27.7, -63.4, -35.2, -72.4, -36.3, -65.8, -38.5]
SADDLE += [-66.4, -38.5, -66.4, -37.2, -68.0, -34.7, -71.2, -18.7, -87.9, -2.4]
TOL = math.radians(10)
# In kJ/mol/nm² and nm. The spring lets an atom move by 0.016 nm.
POSITION_KAPPA, POSITION_TOL = 1e4, 0.02


def decapeptide():
    system, positions, quads, kappa = molecules.plain_decapeptide()
    return FreeEnergy(system, Torsions(quads), kappa, molecules.TEMPERATURE), positions


def _search(seed, reference, start, index):
    began = time.perf_counter()
    model, positions = decapeptide()
    start = model.cv(positions) if start is None else start
    found = torchgad.find_saddle(model, start, positions, index=index, tol=TOL, seed=seed)
    speed = found.force_calls / (time.perf_counter() - began)
    gaps = (np.degrees(found.x.numpy()) - reference + 180) % 360 - 180
    bound, softest = math.degrees(found.error_bound), (-found.eigenvalues[:3]).round().tolist()
    print(
        f"{seed} {found.status.name}: {np.linalg.norm(gaps):.1f}° off, bound {bound:.1f}°, "
        f"softest {softest}, {found.force_calls:.2e} steps, {speed:.0f} a second",
        flush=True,
    )
    return found, speed


def helix(seed):
    return _search(seed, HELIX, None, 0)


def saddle(seed):
    way = np.random.default_rng(seed).standard_normal(len(SADDLE))
    return _search(seed, SADDLE, np.radians(SADDLE + 15 * way / np.linalg.norm(way)), 1)


def chain(seed):
    model, positions = decapeptide()
    end = (start := model.cv(positions)).clone()
    end[0] = math.radians(60)
    pathway = torchgad.connect(model, start, end, positions, tol=TOL, seed=seed)
    print(
        pathway, np.degrees(pathway.path[pathway._rows, :4].numpy()).round(), sep="\n", flush=True
    )
    print(torchgad.committor(model, pathway, seed=seed), flush=True)


def positions(seed):
    """The product is a structure at C7ax, which a short search in φ and ψ makes."""
    system, start, quads, _ = molecules.plain_dipeptide()
    plain = molecules.dipeptide()[0]
    made = torchgad.find_saddle(plain, np.radians([60, -40]), start, index=0, tol=0.2, seed=seed)
    heavy = [i for i in range(len(start)) if system.getParticleMass(i)._value > 2]
    model = FreeEnergy(system, Positions(heavy, start), POSITION_KAPPA, 300, friction=1)
    ends = model.cv(start), model.cv(made.y[0])
    pathway = torchgad.connect(model, *ends, start, y_end=made.y[0], tol=POSITION_TOL, seed=seed)
    print(f"{made.force_calls:,} steps for the product", pathway, sep="\n")
    of_x = Torsions([[heavy.index(atom) for atom in quad] for quad in quads])
    for point in (*pathway.minima, *pathway.saddles):
        angles = (a.rad2deg().round().tolist() for a in (of_x(point.x), Torsions(quads)(point.y)))
        print("φ and ψ of x, and of its structures:", *angles, flush=True)
    print(torchgad.rate(model, pathway, seed=seed), flush=True)


def _bare_speed(step, steps=20_000):
    """With no restraint, on the faster of the two platforms that every machine has."""
    system, positions, *_ = molecules.plain_decapeptide()
    speeds = []
    for name, properties in (("Reference", {}), ("CPU", {"Threads": "1"})):
        integrator = openmm.LangevinMiddleIntegrator(molecules.TEMPERATURE, 1.0, step)
        platform = openmm.Platform.getPlatformByName(name)
        context = openmm.Context(system, integrator, platform, properties)
        context.setPositions(positions)
        began = time.perf_counter()
        integrator.step(steps)
        speeds.append(steps / (time.perf_counter() - began))
    return max(speeds)


def speed(seed):
    before, ours, after = _bare_speed(0.002), helix(seed)[1], _bare_speed(0.002)
    print(f"OpenMM alone: {before:.0f} and {after:.0f}. Ratio {2 * ours / (before + after):.2f}")


def _along(module, kappa, start, tol, seed):
    """A search on the dipeptide along a module, whose passes are counted."""
    system, positions, *_ = molecules.plain_dipeptide()
    passes = []
    module.register_forward_hook(lambda *_: passes.append(1))
    model = FreeEnergy(system, module, kappa, molecules.TEMPERATURE)
    setting_up = len(passes)
    found = torchgad.find_saddle(
        model, start, positions, tol=tol, seed=seed, max_force_calls=400_000
    )
    print(found, f"{setting_up} passes to set up, then", sep="\n", end=" ")
    print(f"{(len(passes) - setting_up) / found.force_calls:.3f} a step", flush=True)
    return Torsions(molecules.plain_dipeptide().variables)(found.y).rad2deg().round()


def passes(seed):
    module = torch.nn.Sequential(Torsions(molecules.plain_dipeptide().variables))
    _along(module, 1000, np.radians([-10, -30]), math.radians(3), seed)


def mlcolvar(seed):
    """A network on the distances between heavy atoms, taught φ and ψ around the saddle."""
    import lightning
    from mlcolvar.cvs import RegressionCV
    from mlcolvar.data import DictDataset, DictModule

    system, positions, quads, _ = molecules.plain_dipeptide()
    heavy = [i for i in range(len(positions)) if system.getParticleMass(i)._value > 2]
    distances, frames = Distances(list(itertools.combinations(heavy, 2))), []
    centres = [(-80, 55), *itertools.product((-50, -25, 0, 25), (-70, -35, 0, 35))]
    for centre in centres:
        context = molecules.bare(
            molecules.plain_dipeptide(), np.radians(centre), 0.001, seed=1 + seed
        )
        for _ in range(300):
            context.getIntegrator().step(50)
            frames.append(context.getState(getPositions=True).getPositions(asNumpy=True)._value)
    y = torch.tensor(np.array(frames)).reshape(len(centres), 300, -1)[:, 100:].flatten(0, 1).float()
    torch.manual_seed(seed)
    data = DictDataset({"data": distances(y), "target": Torsions(quads)(y)})
    network = RegressionCV([45, 32, 2], options={"nn": {"activation": "tanh"}})
    quiet = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar"), False)
    trainer = lightning.Trainer(max_epochs=300, enable_model_summary=False, **quiet)
    trainer.fit(network, DictModule(data, lengths=[0.8, 0.2], batch_size=256))
    module = torch.nn.Sequential(distances, network)
    print("φ, ψ:", _along(module, 1000, np.radians([-10, -30]), 0.1, seed).tolist())


STUDIES = {study.__name__: (study, 3) for study in (helix, saddle)}
STUDIES |= {study.__name__: (study, 1) for study in (chain, positions, speed, passes, mlcolvar)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=STUDIES)
    parser.add_argument("--seeds", type=int)
    parser.add_argument("--first", type=int, default=0)
    options = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", torchgad.SearchWarning)
    study, seeds = STUDIES[options.study]
    for seed in range(options.first, options.first + (options.seeds or seeds)):
        study(seed)


if __name__ == "__main__":
    main()
