"""Files and measurements outlive an upgrade of OpenMM."""

import re
import shutil
import warnings

import pytest
import torch

from tests.fixtures.write import RUNS, named
from tests.openmm.parts import FreeEnergy, external, openmm, system_of
from torchgad import find_saddle
from torchgad.models.fingerprint import described
from torchgad.storage import files


def upgrade(monkeypatch):
    serialize = openmm.XmlSerializer.serialize

    def later(thing):
        return re.sub(r'openmmVersion="[^"]*"', 'openmmVersion="12.3"', serialize(thing))

    monkeypatch.setattr(openmm.XmlSerializer, "serialize", later)


def search(*more, stiffness=500, **options):
    system = system_of([10], external(f"{stiffness}*(x^2+y^2+z^2)"), *more)
    model = FreeEnergy(system, [external("x")], 4e3, 300)
    found = find_saddle(model, [0.05], [[0.05, 0, 0]], index=0, tol=0.03, seed=0, **options)
    return found, system


def test_checkpoint_and_known_survive_an_upgrade_but_not_another_system(monkeypatch, tmp_path):
    first, _ = search(checkpoint=tmp_path / "run.pt")
    upgrade(monkeypatch)
    assert torch.equal(search(checkpoint=tmp_path / "run.pt")[0].x, first.x)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        search(known=first)
    with pytest.raises(ValueError, match="another model: system"):
        search(stiffness=501, checkpoint=tmp_path / "run.pt")


@pytest.mark.parametrize("version", [1, 2])
def test_checkpoint_that_hashed_the_version_resumes_after_an_upgrade(
    version, monkeypatch, tmp_path
):
    file, run = shutil.copy(named("search molecule", version), tmp_path), RUNS["molecule"]
    upgrade(monkeypatch)
    with pytest.raises(ValueError, match="another model: system"):
        run._replace(make=lambda: FreeEnergy(system_of([10]), [external("x")], 300, 300))(
            checkpoint=file
        )
    found = run(checkpoint=file)
    assert found.converged and found.x.item() == pytest.approx(run.saddle[0], abs=0.05)


def test_older_result_is_returned_unless_a_motion_remover_had_spoilt_it(tmp_path):
    def calls_added(force, file):
        first, system = search(force(), checkpoint=file)
        stored = files.read(file, "search checkpoint", torch.device("cpu"))
        texts = [openmm.XmlSerializer.serialize(thing) for thing in (system, external("x"))]
        stored["identity"]["structure"] |= described({"system": texts[0], "cvs": texts[1:]})
        files.write(file, "search checkpoint", stored)
        return search(force(), checkpoint=file)[0].force_calls - first.force_calls

    assert calls_added(lambda: openmm.AndersenThermostat(300, 1), tmp_path / "sound.pt") == 0
    assert calls_added(openmm.CMMotionRemover, tmp_path / "spoilt.pt") > 0
