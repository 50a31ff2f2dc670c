import numpy as np
import pytest

from jaxrare.structure import graphs


@pytest.mark.parametrize("few", [0, 10**6], ids=["SciPy", "plain"])
def test_random_graphs_match_the_closure_of_their_matrix(few, monkeypatch):
    monkeypatch.setattr(graphs, "_FEW_EDGES", few)
    rng = np.random.default_rng(0)
    for edges in range(40):
        source, target = rng.integers(20, size=(2, edges))
        step, seeds = np.eye(20), rng.random(20) < 0.1
        step[source, target] = 1
        leads, joined = (np.linalg.matrix_power(m, 20) > 0 for m in (step, step + step.T))

        strong, weak = (graphs.components(20, source, target, how) for how in ("strong", "weak"))

        assert ((strong[:, None] == strong) == (leads & leads.T)).all()
        assert ((weak[:, None] == weak) == joined).all()
        assert (graphs.reachable(source, target, seeds) == leads[seeds].any(axis=0)).all()
