"""From each version of a file to the next.

A migration reads and writes plain trees and uses no class of the solvers, which have moved on.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchgad.core.state import labelled, layout

Tree = dict[str, Any]

# An eigenvalue below this share of the largest is taken for a zero mode.
_ZERO_MODE = 1e-4


def _history_1(old: Tree) -> Tree:
    reports = [report["fields"] for report in (*old["_reports"], old["_last"]) if report]
    return {"reports": reports, "spacing": old["_spacing"], "steps": old["_seen"]}


def _packed_result_1(old: Tree) -> Tree:
    return old | {"history": _history_1(old["history"]), "measurements": None}


def _place(x: Tensor | None, v: Any, w: Any, leaving: bool, ensemble: Tree | None) -> Tree:
    return {
        "position": x,
        "direction": {"v": v, "w": w, "leaving": leaving},
        "replicas": None if ensemble is None else ensemble["fields"]["y"],
    }


def _leading_mode(jacobian: Tensor) -> Tensor:
    values, vectors = torch.linalg.eig(jacobian)
    zero = values.abs() < _ZERO_MODE * values.abs().max()
    return vectors[:, values.real.masked_fill(zero, -torch.inf).argmax()].real[None]


def _direct_place_1(batch: Tree) -> Tree:
    """Of method="auto" with a dense Jacobian, which kept a batch of one row."""
    if batch["rows"] is None:
        return _place(None, None, None, True, None)
    rows = batch["rows"]["fields"]
    v = _leading_mode(rows["jacobian"][0])
    return _place(rows["x"][0], v, None, bool(rows["push"].any()), None)


def _auto_place_1(stepper: Tree) -> Tree:
    """Of method="auto" otherwise. `x` was on trial, and `best` outlived its attempt."""
    traveller, best = stepper["traveller"], stepper["best"]["fields"]
    ensemble = stepper["averager"]["ensemble"] if "averager" in stepper else None
    if not traveller["watch"]["steps"]:
        return _place(None, None, None, True, ensemble)
    return _place(best["x"], best["v"], best["w"], traveller["heading"] is not None, ensemble)


def _classic_place_1(stepper: Tree) -> Tree:
    path, forces = stepper["path"], stepper.get("later" if stepper.get("handed") else "forces")
    ensemble = forces and (forces["ensemble"] or forces["averager"]["ensemble"])
    v, w = (path["v"], path["w"]) if path["aligned"] else (None, None)
    return _place(path["x"], v, w, path["leaving"], ensemble)


def _forces_1(old: Tree) -> Tree:
    averager = old["averager"] | {
        "narrow": False,
        "resting": False,
        "drifting": False,
        "sampler": {},
    }
    averager["heated"] = averager.pop("stirred")
    parts = {
        "averager": labelled("Averager", averager),
        "derivatives": labelled(
            "Derivatives", old["derivatives"] | {"chaotic": False, "smooth": False}
        ),
    }
    return labelled("SampledForces", old | parts)


def _average_1(old: Tree) -> Tree:
    first, mean = old["first"], None
    total = torch.stack(old["sums"][first:]).sum(0) if old["sums"] else 0.0
    if first is not None and (weight := sum(old["weights"][first:], old["open_weight"])):
        mean = (total + old["open_sum"]) / weight
    return labelled("PathAverage", old | {"total": total, "mean": mean})


def _classic_solver_1(old: Tree) -> Tree:
    """With the layout of its day, so that it gives way to the core if a class changes again."""
    state, audit = dict(old), dict(old["audit"])
    state["at_rest"] = state.pop("quiet")
    if audit.pop("stepper") is not None:  # it was running, and is begun again
        audit |= {"y": None, "found": None, "ending": None}
        state["audited"] = 0
    if (found := audit["found"]) is not None:
        audit["found"] = found | {"fields": found["fields"] | {"measurements": None}}
    state["audit"] = labelled("Audit", audit) | {"stepper": None}
    state["path"] = labelled("Path", old["path"])
    state["average"] = _average_1(old["average"])
    state |= {name: _forces_1(old[name]) for name in ("forces", "later") if name in old}
    name = "SCMStepper" if "later" in old else "HMMStepper" if "forces" in old else "GADStepper"
    state = labelled(name, state)
    return {"layout": layout(state), "state": state, "retry": False}


def _search_1(old: Tree) -> Tree:
    search = old["search"]
    stepper, solver = search["stepper"], None
    if "path" in stepper:
        place, solver = _classic_place_1(stepper), _classic_solver_1(stepper)
    else:
        place = _direct_place_1(stepper["batch"]) if "batch" in stepper else _auto_place_1(stepper)
    counts = search["meter"] | {"steps": search["steps"], "seeds": search["seeds"]["drawn"]}
    history = _history_1(search["history"])
    return {name: old[name] for name in ("format", "seed", "run", "budget")} | {
        "identity": old["identity"]["fields"],
        "core": place | {"measurements": None, "history": history, "counts": counts},
        "solver": solver,
        "result": old["result"] and _packed_result_1(old["result"]),
    }


def _result_1(old: Tree) -> Tree:
    return old | {"result": _packed_result_1(old["result"])}


def _landscape_1(old: Tree) -> Tree:
    state = old["state"]
    points = {name: list(map(_packed_result_1, state[name])) for name in ("minima", "saddles")}
    return old | {"identity": old["identity"]["fields"], "state": state | points}


def _landscape_2(old: Tree) -> Tree:
    """Which searches failed was not kept. So after any failure, all departures are repeated."""
    state = old["state"] | {"failures": {"suspects": [], "lost": {}, "error": ""}}
    if not state["outcomes"].get("NON_FINITE"):
        return old | {"state": state}
    queued = {(task["fields"]["source"], task["fields"]["turn"]) for task in state["descents"]}
    loose = [
        {"record": "Task", "fields": {"source": i, "turn": side, "seed": 2 * i + side}}
        for i, ends in enumerate(state["ends"])
        for side in (0, 1)
        if ends[side] is None and (i, side) not in queued
    ]
    state["descents"] = state["descents"] + loose
    if "waves" in state:
        return old | {"state": state | {"waves": [[0, 0] for _ in state["waves"]]}}
    return old | {"state": state | {"tries": {}, "fruitless": 0}}


def _pathway_1(old: Tree) -> Tree:
    """The energies along its descents and floors were not kept."""
    state = _landscape_2(old)["state"]
    trails = {key: (x, force, torch.nan * x[:, 0]) for key, (x, force) in state["trails"].items()}
    floors = [(a, b, (x, torch.nan * x[:, 0], False)) for a, b, x in state["floors"]]
    return old | {"state": state | {"trails": trails, "floors": floors, "drops": [0.0, 0.0]}}


def translated(contents: Tree, shift: Tensor) -> Tree:
    """A checkpoint of atoms, with each one moved by a lattice vector, as `shift` (n,) says."""

    def moved(x: Tensor | None) -> Tensor | None:
        return None if x is None else x + shift.to(x)

    def history(old: Tree) -> Tree:
        return old | {"reports": [row | {"x": moved(row["x"])} for row in old["reports"]]}

    def result(old: Tree) -> Tree:
        return old | {"x": moved(old["x"]), "history": history(old["history"])}

    if "core" in contents:
        core, found = contents["core"], contents["result"]
        core = core | {"position": moved(core["position"]), "history": history(core["history"])}
        return contents | {"core": core, "solver": None, "result": found and result(found)}
    old = contents["state"]
    state = old | {name: list(map(result, old[name])) for name in ("minima", "saddles")}
    if "trails" in old:
        state["trails"] = {key: (moved(x), *rest) for key, (x, *rest) in old["trails"].items()}
        state["tops"] = [(moved(x), *rest) for x, *rest in old["tops"]]
        state["floors"] = [(a, b, (moved(x), *rest)) for a, b, (x, *rest) in old["floors"]]
    return contents | {"state": state}


_MIGRATIONS: dict[tuple[str, int], Callable[[Tree], Tree]] = {
    ("result", 1): _result_1,
    ("search checkpoint", 1): _search_1,
    ("landscape checkpoint", 1): _landscape_1,
    ("landscape checkpoint", 2): _landscape_2,
    ("pathway checkpoint", 1): _pathway_1,
}


def migrated(kind: str, contents: Tree, version: int) -> Tree:
    """The contents of a file as this later version would hold them."""
    for old in range(contents["version"], version):
        contents = _MIGRATIONS[kind, old](contents) | {"version": old + 1}
    return contents
