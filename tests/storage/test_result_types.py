"""`save` and `load` on every result type, and the stored schema that later releases must read."""

import dataclasses

import pytest
import torch

import torchgad
from tests.descent import assert_identical
from tests.fixtures.write import KINETIC_CASE, compute_exact_results, named
from torchgad.api.schema import TABLES
from torchgad.storage.tagged import CODECS

FIXTURE_PATH = named("tagged result", 1)
TERMINATION = "status message force_calls"
RATE_CONSTANTS = "value stderr reverse reverse_stderr free_energy free_energy_stderr"
# The file format. A change to it needs a new version and a migration.
EXPECTED_KEYS = {
    "array": "values",
    "barrier": f"value stderr error_bound profile measurements gradient_errors {TERMINATION}",
    "committor": f"values y mean standard_deviation adequate ranking {TERMINATION}",
    "connection": "saddle minima barriers barrier_stderr",
    "harmonic rate": f"value stderr prefactor barrier units {TERMINATION}",
    "kinetic step": f"{RATE_CONSTANTS} transmission",
    "kinetics": f"{RATE_CONSTANTS} steps units measurements gradient_errors {TERMINATION}",
    "landscape": f"minima saddles connections search_counts derivative_calls periods {TERMINATION}",
    "mapping": "items",
    "mean forces": "x force force_stderr measurements",
    "measurements": "model hints",
    "pathway": "minima saddles gaps path distance energy energy_stderr barrier barrier_stderr "
    "descent_calls landscape stationary_indices exact_energies measurements mean_forces units "
    f"norm_weights labels {TERMINATION}",
    "profile": "x energy force force_stderr",
    "result": "x stderr error_bound bias index eigenvalues eigenvalue_stderr v w derivative_calls "
    f"y history measurements energy labels gradient_errors {TERMINATION}",
    "status": "name",
    "units": "energy x time seconds",
}


@pytest.fixture(scope="module")
def exact_results():
    return compute_exact_results()


@pytest.fixture(scope="module")
def fixture_results():
    return torchgad.load(FIXTURE_PATH)


def save_and_load(result, directory):
    torchgad.save(result, directory / "result.pt")
    return torchgad.load(directory / "result.pt")


def collect_keys(node):
    """Return the pairs (tag, keys) that occur in a stored tree."""
    if isinstance(node, dict):
        own_pair = {(node["type"], frozenset(node) - {"type"})} if "type" in node else set()
        return own_pair | collect_keys(list(node.values()))
    return set().union(*map(collect_keys, node)) if isinstance(node, (list, tuple)) else set()


def test_each_exact_result_type_round_trips(exact_results, tmp_path):
    *results, mean_forces = exact_results
    for result in results:
        assert_identical(save_and_load(result, tmp_path), result)
    loaded = save_and_load(mean_forces, tmp_path)
    assert vars(loaded).keys() == vars(mean_forces).keys()
    assert_identical(list(vars(loaded).values()), list(vars(mean_forces).values()))


def test_each_sampled_result_type_round_trips(fixture_results, tmp_path):
    for result in fixture_results[1]:
        assert_identical(save_and_load(result, tmp_path), result)


def test_fixture_and_new_files_have_the_pinned_tags_and_keys(fixture_results, tmp_path):
    expected = {(tag, frozenset(keys.split())) for tag, keys in EXPECTED_KEYS.items()}
    torchgad.save(fixture_results, new_path := tmp_path / "result.pt")
    for path in (FIXTURE_PATH, new_path):
        contents = torch.load(path, weights_only=True)
        assert (contents["format"], contents["version"]) == ("torchgad tagged result", 1)
        assert collect_keys(contents["value"]) == expected
    assert {codec.tag for codec in CODECS.values()} == EXPECTED_KEYS.keys()


@pytest.mark.parametrize("tag", sorted(TABLES.keys() - {"mean forces"}))
def test_schema_covers_every_field(tag):
    stored_type, rows = TABLES[tag]
    names = getattr(stored_type, "_fields", None) or [
        field.name for field in dataclasses.fields(stored_type)
    ]
    assert {attribute for _, attribute, _ in rows} == set(names)


def test_fixture_results_have_their_values_and_can_be_plotted(fixture_results):
    (landscape, pathway, barrier, rate, saddles, mean_forces), sampled = fixture_results
    assert landscape.complete and landscape.searches[torchgad.Status.CONVERGED] > 2
    assert [pathway.barrier, barrier.value.item()] == pytest.approx([1, 1])
    assert rate.prefactor == pytest.approx(32**0.5 / (2 * torch.pi))
    assert [saddle.index for saddle in saddles] == [1, 1] and mean_forces[-1][1][0] == 1.5
    assert sampled[1].converged and {name for name, _ in sampled[2].ranking} == {"u", (0, 1)}
    assert all(result.plot().axes for result in (landscape, sampled[0], sampled[2]))
    assert "CONVERGED" in landscape.to_json() and repr(fixture_results)


def test_loaded_results_are_accepted_as_arguments(fixture_results):
    pathway, kinetics, _, barrier = fixture_results[1]
    model, ends = KINETIC_CASE.model(), (pathway.minima[0], pathway.saddles[0])
    repeated = torchgad.barrier(model, *ends, tol=0.3, known=[barrier, kinetics], replicas=16)
    assert repeated.converged and repeated.force_calls < barrier.force_calls / 100
    assert torchgad.committor(model, pathway, structures=4, shots=4, seed=0).converged


def test_loaded_pathway_converts_to_atoms(tmp_path):
    ase = pytest.importorskip("ase")

    def compute_energy(x):
        return (((x[:, :3] - x[:, 3:]).norm(dim=1) - 3) ** 2 - 1) ** 2

    start, end = (ase.Atoms("H2", [[0, 0, 0], [distance, 0, 0]]) for distance in (2, 4))
    model = torchgad.ase.Potential(start, energy=compute_energy)
    frames = model.to_atoms(save_and_load(torchgad.connect(model, start, end, seed=0), tmp_path))
    assert max(frame.get_potential_energy() for frame in frames) == pytest.approx(1)


def test_unsupported_type_is_named_and_nothing_is_written(exact_results, fixture_results, tmp_path):
    committor = dataclasses.replace(fixture_results[1][2], ranking=[(range(2), 0.5)])
    for value, pattern in [
        ({"x": 1.0}, "result must be .* but has type dict"),
        ([exact_results[0], torch.zeros(1)], r"result\[1\] must be .* but has type Tensor"),
        (exact_results[0].connections[0], "has type Connection"),
        (committor, "value of type range"),
    ]:
        with pytest.raises(TypeError, match=pattern):
            torchgad.save(value, tmp_path / "result.pt")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("corrupt", "pattern"),
    [
        (lambda entry: entry.update(type="os.system"), "unknown type 'os.system'"),
        (lambda entry: entry.pop("stderr"), "value/stderr is missing"),
        (lambda entry: entry["profile"].update(x=1.0), "value/profile/x cannot be of type float"),
    ],
)
def test_corrupt_entry_is_named(exact_results, corrupt, pattern, tmp_path):
    torchgad.save(exact_results[2], path := tmp_path / "result.pt")
    contents = torch.load(path, weights_only=True)
    corrupt(contents["value"])
    torch.save(contents, path)
    with pytest.raises(ValueError, match=f"corrupt .*{pattern}"):
        torchgad.load(path)
