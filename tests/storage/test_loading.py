"""A file is blamed only for its own faults, and torch is handed none that could run code."""

import pickle
import zipfile
from pathlib import Path

import pytest
import torch
from torch.utils.serialization import config

import torchgad
from tests.descent import after, assert_identical, descend
from torchgad.storage import archive, files, results


@pytest.fixture(scope="module")
def result():
    return descend()


@pytest.fixture
def path(result, tmp_path):
    torchgad.save(result, tmp_path / "result.pt")
    return tmp_path / "result.pt"


@pytest.mark.parametrize(
    "setting",
    [{"load.mmap": True}, {"load.calculate_storage_offsets": True}, {"save.compute_crc32": False}],
)
def test_torchs_settings_do_not_hinder_a_healthy_file(result, path, setting):
    with config.patch(setting):
        torchgad.save(result, path)
        assert_identical(torchgad.load(path), result)


@pytest.mark.parametrize(
    ("owner", "name", "error"),
    [
        (torch, "load", torch.OutOfMemoryError("out of memory")),
        (torch, "load", RuntimeError("no such device")),
        (torch, "load", pickle.UnpicklingError("a change in torch")),
        (zipfile.ZipFile, "read", MemoryError()),
        (files, "migrated", KeyError("our own slip")),
        (results, "unpack_history", AttributeError("our own slip")),
    ],
)
def test_failure_that_is_not_the_files_is_raised_as_it_is(path, monkeypatch, owner, name, error):
    def fail(*arguments, **options):
        raise error

    checkpoint = path.with_name("run.pt")
    descend(checkpoint=checkpoint, callback=after(2))
    before = checkpoint.read_bytes()
    monkeypatch.setattr(owner, name, fail)
    for opening in (lambda: torchgad.load(path), lambda: descend(checkpoint=checkpoint)):
        with pytest.raises(type(error)) as caught:
            opening()
        assert caught.value is error
    assert checkpoint.read_bytes() == before


def test_file_that_may_not_be_read_is_not_called_damaged(path, monkeypatch):
    def denied(self):
        raise PermissionError(13, "Permission denied")

    monkeypatch.setattr(Path, "read_bytes", denied)
    with pytest.raises(PermissionError):
        torchgad.load(path)
    with pytest.raises(ValueError, match="must be readable.*Permission denied$"):
        descend(checkpoint=path)


@pytest.mark.parametrize(
    ("spoil", "fault"),
    [
        (lambda file: file.update(version="2"), "version is '2'"),
        (lambda file: file["result"].pop("x"), "result/x is missing"),
        (lambda file: file["result"].update(status="DONE"), "status cannot be 'DONE'"),
        (lambda file: file["result"]["history"]["reports"][3].update(x=None), "reports/3/x cannot"),
    ],
)
def test_entry_that_breaks_the_format_is_named(path, spoil, fault):
    contents = torch.load(path, weights_only=True)
    spoil(contents)
    torch.save(contents, path)
    with pytest.raises(ValueError, match=f"corrupt .*{fault}"):
        torchgad.load(path)


def rewrite(path, ending, change, compression=zipfile.ZIP_STORED):
    """Change one record, and give it a checksum that fits."""
    with zipfile.ZipFile(path) as file:
        records = {name: file.read(name) for name in file.namelist()}
    with zipfile.ZipFile(path, "w", compression) as file:
        for name, data in records.items():
            file.writestr(name, change(data) if name.endswith(ending) else data)


def test_file_that_an_archiver_has_compressed_opens(result, path):
    rewrite(path, "data.pkl", bytes, zipfile.ZIP_DEFLATED)
    assert_identical(torchgad.load(path), result)


def then(instructions):
    return lambda data: data[:-1] + instructions + pickle.STOP


@pytest.mark.parametrize(
    ("record", "change", "words"),
    [
        ("data.pkl", then(b"K\x00K\x01" + pickle.SETITEM), "fills something"),
        ("data.pkl", then(b"(K\x00K\x01" + pickle.SETITEMS), "fills something"),
        ("data.pkl", then(b"K\x00" + pickle.APPEND), "fills something"),
        ("data.pkl", then(b"}" + pickle.BUILD), "BUILD"),
        ("data.pkl", then(b")" + pickle.REDUCE), "more than tensors"),
        ("data.pkl", then(b"cos\ngetcwd\n)" + pickle.REDUCE), "os getcwd"),
        ("data.pkl", lambda data: data.replace(b"K\x03\x85", b"K\x04\x85"), "beyond its data"),
        ("data.pkl", lambda data: data[:-1], "breaks off"),
        ("data/0", lambda data: data[:8], "another size"),
    ],
)
def test_torch_never_sees_a_pickle_that_does_more_than_state_values(
    path, monkeypatch, record, change, words
):
    torch.save(torch.zeros(3, dtype=torch.float64), path)
    rewrite(path, record, change)
    monkeypatch.setattr(torch, "load", lambda *a, **k: pytest.fail("it reached torch"))
    with pytest.raises(ValueError, match=words):
        torchgad.load(path)


def test_every_plain_value_and_view_passes_the_check_unchanged(path):
    z = torch.arange(12.0).reshape(3, 4)
    values = [z, z.T[1:], z[:0], z[0, 0].expand(5), (z + 1j).conj(), z > 1, z.long(), z.half()]
    values += [torch.nn.Parameter(z), {(1, "a"): [None, True, -(2**70), 1e300, 1 + 2j, "é"]}]
    torch.save(values, path)
    assert_identical(torch.load(archive.vetted(path.read_bytes()), weights_only=True), values)
