"""What a release wrote still opens. The files in stored/ are never regenerated."""

import math
import shutil

import pytest

import jaxrare as rare
from tests.support import ROOT, assert_matches

STORED = ROOT / "tests" / "stored"
MODEL = rare.load(STORED / "pair_and_single.prism", constants={"eps": 0.1})


def proposal(name, version=1):
    return rare.load_proposal(STORED / f"proposal_{name}_format{version}.safetensors", MODEL)


def test_proposals_of_format_1():
    assert proposal("bfb").p == pytest.approx(0.75)
    assert proposal("rates").level.tolist() == [0.25, -0.5, 0.75, -1.0]
    learned = proposal("learned")
    assert (int(learned.effort), learned.fit.steps.sum()) == (2, 1.25)


def test_a_proposal_of_format_2():
    learned = proposal("learned", 2)
    assert (int(learned.effort), learned.fit.steps.sum(), bool(learned.closed)) == (2, 1.25, True)


class Own(rare.Proposal):
    weights: object
    depth: int


def test_proposals_of_format_3():
    assert proposal("rates", 3).watched == proposal("rates").watched
    file = STORED / "proposal_own_format3.safetensors"
    own = rare.load_proposal(file, MODEL, like=Own(0.0, 0))
    assert (own.weights, own.depth) == (0.25, 3)


PUMPS = rare.load(STORED / "ageing_pair.toml")
# Each with the paths that its file holds, and the value that its writer gave.
CHECKPOINTS = {
    "bfb_horizon_format1": (MODEL, rare.Unreliability(50), "bfb", 200, 0.05895667666731504),
    "learned_horizon_format1": (MODEL, rare.Unreliability(0.5), "learned", 100, 5.213101809488e-4),
    "learned_clocks_format1": (PUMPS, rare.Unavailability(), "learned", 300, 9.76427705204688e-5),
    "format1": (MODEL, rare.Gamma(), "bfb", 200, None),
    "format2": (MODEL, rare.Gamma(), "bfb", 200, None),
    "format3": (MODEL, rare.Gamma(), "bfb", 50_000, None),  # it had moved to a card
}


@pytest.mark.parametrize("name", CHECKPOINTS)
def test_a_checkpoint_opens_whole_and_resumes(name, tmp_path):
    model, measure, method, paths, value = CHECKPOINTS[name]
    file = shutil.copy(STORED / f"checkpoint_{name}.safetensors", tmp_path)
    exact = (10 / 1010) ** 2 if model is PUMPS else rare.solve(model, measure).value

    opened = rare.estimate(model, measure, method=method, paths=paths, checkpoint=file)
    resumed = rare.estimate(model, measure, method=method, rel_error=0.007, checkpoint=file)

    assert opened.paths == paths
    assert opened.value == pytest.approx(value or exact, rel=1e-6 if value else 0.2, abs=0)
    assert resumed.status == "converged"
    assert_matches(resumed, exact)


@pytest.mark.parametrize(
    ("measure", "exact"),
    [
        (rare.Unavailability(), 0.01 * 0.1 / 2 * math.exp(-1)),
        (rare.PFD(100, down="loop"), 1 + 10 * math.expm1(-0.1)),
        (rare.Unavailability(down="data"), 0.02 / 1.22),
        (rare.Unavailability(down="plant"), 0.12),
        (rare.Unreliability(24, down="line"), -math.expm1(-0.016)),
        (rare.Unavailability(down="power"), 0.1 + 0.9 * 0.19),
        (rare.Cost(), 1000 + 876),
    ],
)
def test_the_later_keys_of_format_1(measure, exact):
    model = rare.load(STORED / "system_format1_service.toml")
    assert rare.solve(model, measure).value == pytest.approx(exact, rel=1e-7, abs=0)


def test_a_system_of_format_1():
    result = rare.solve(rare.load(STORED / "system_format1.toml"), rare.Gamma())
    assert result.value == pytest.approx(1.27e-6, rel=0.005)
