"""Seeded random fault trees against Storm."""

import random

import pytest

from jaxrare.errors import InvalidInputError
from jaxrare.formats.galileo import cascade
from jaxrare.model.measures import Unreliability
from tests.formats.chains import answer
from tests.formats.trees import random_storm_tree, tree

stormpy = pytest.importorskip("stormpy")
dft = pytest.importorskip("stormpy.dft")


def storm_bounds(path):
    """The least and greatest unreliability at 1, over the orders in which dependents can fail."""
    loaded = dft.prepare_for_analysis(dft.load_dft_galileo_file(str(path)))
    assert dft.check_dft_validity(loaded)
    # With every element relevant, Storm takes none of its shortcuts.
    everything = dft.compute_relevant_events([], additional_relevant_names=["all"])
    model = dft.build_model(loaded, relevant_events=everything)
    ends = ["P"] if "Ctmc" in type(model).__name__ else ["Pmin", "Pmax"]
    queries = (stormpy.parse_properties(f'{end}=? [F<=1 "failed"]')[0] for end in ends)
    values = [stormpy.model_checking(model, q).get_value(model.initial_states[0]) for q in queries]
    return min(values), max(values)


def test_random_trees_agree_with_storm(tmp_path, monkeypatch):
    path, compared = tmp_path / "random.dft", 0
    for seed in range(200):
        monkeypatch.setattr(cascade, "WIDE", 16 * (seed % 2))  # both ways of reading a static gate
        text = random_storm_tree(random.Random(seed))
        path.write_text(text)
        value = answer(tree(text, "storm", file_order=True), Unreliability(1))
        try:
            low, high = storm_bounds(path)
        except Exception as error:
            assert "empty submatrix" in str(error), text  # Storm's solver, on a few trivial trees
            continue
        # Storm's error is absolute, so the rates are near 1.
        assert low * (1 - 2e-4) - 2e-6 <= value <= high * (1 + 2e-4) + 2e-6, text
        if high - low > 1e-3:
            with pytest.raises(InvalidInputError, match="depends on the order"):
                tree(text, "storm")
        compared += 1
    assert compared > 190
