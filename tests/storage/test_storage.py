import os
import random
import zipfile

import pytest
import torch

from tests.descent import assert_identical, descend
from torchgad.storage import files
from torchgad.storage.results import load, save


@pytest.fixture(scope="module")
def result():
    return descend()


@pytest.fixture
def path(result, tmp_path):
    save(result, tmp_path / "new folder" / "résultat [1].pt")
    return tmp_path / "new folder" / "résultat [1].pt"


def test_loaded_result_equals_the_saved_one(result, path):
    assert_identical(load(str(path)), result)
    assert os.listdir(path.parent) == [path.name]


def test_file_opens_with_weights_only_and_names_its_format(path):
    contents = torch.load(path, weights_only=True)
    assert (contents["format"], contents["version"]) == ("torchgad result", 2)


def test_file_cut_anywhere_is_called_truncated(path):
    data = path.read_bytes()
    for length in (0, 1, 4, *random.Random(0).sample(range(len(data)), 30), len(data) - 1):
        path.write_bytes(data[:length])
        with pytest.raises(ValueError, match="truncated"):
            load(path)


def test_changed_byte_is_refused_or_changes_nothing(result, path):
    data, source, refused = path.read_bytes(), random.Random(1), 0
    numbers = result.history[3].force.numpy().tobytes()
    for position in (data.index(numbers), *source.sample(range(len(data)), 100)):
        damaged = bytearray(data)
        damaged[position] ^= 1 << source.randrange(8)
        path.write_bytes(damaged)
        try:
            assert_identical(load(path), result)
        except ValueError as error:
            assert path.name in str(error)
            refused += 1
    assert refused > 20


class Planted:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


def test_files_of_other_sorts_are_named_as_such_and_none_is_run(path, tmp_path):
    def archive():
        with zipfile.ZipFile(path, "w") as file:
            file.writestr("notes.txt", "text")

    for write in (
        lambda: path.write_text("x,y\n1,2\n"),
        lambda: torch.save(torch.nn.Linear(1, 1).state_dict(), path),
        lambda: torch.save(Planted(tmp_path / "planted"), path),
        archive,
    ):
        write()
        with pytest.raises(ValueError, match="is not a torchgad result"):
            load(path)
    assert not (tmp_path / "planted").exists()


def test_checkpoint_given_for_a_result_is_named(tmp_path):
    descend(checkpoint=tmp_path / "run.pt")
    with pytest.raises(ValueError, match="it is a torchgad search checkpoint"):
        load(tmp_path / "run.pt")


def test_newer_format_asks_for_an_upgrade(path):
    torch.save({"format": "torchgad result", "version": 3}, path)
    with pytest.raises(ValueError, match="newer format version 3.*Upgrade"):
        load(path)


def test_write_that_fails_keeps_the_old_file_and_leaves_no_other(path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        files.write(path, "result", {})
    assert path.read_bytes() == before
    assert os.listdir(path.parent) == [path.name]


def test_write_clears_what_a_killed_writer_left_and_nothing_else(result, path):
    for ending in ("0f" * 16, "backup"):
        path.with_name(f".{path.name}.{ending}").touch()
        os.utime(path.with_name(f".{path.name}.{ending}"), (0, 0))
    save(result, path)
    assert sorted(os.listdir(path.parent)) == [f".{path.name}.backup", path.name]


def test_second_writer_of_one_file_does_not_disturb_the_first(result, path, monkeypatch):
    def meanwhile(descriptor):
        monkeypatch.undo()
        save(result, path)

    monkeypatch.setattr(os, "fsync", meanwhile)
    save(result, path)
    assert_identical(load(path), result)


def test_swapped_arguments_are_named(result, tmp_path):
    with pytest.raises(TypeError, match="result must be a Result"):
        save(tmp_path / "result.pt", result)
