"""The benchmark's programs still run. No test reads a speed."""

from experiments.benchmark import gpu, harness, peers


def test_every_case_has_its_file_and_an_exact_value():
    cases = peers.cases(peers.EASY | peers.HARD)
    assert len(cases) == 9
    assert all(case.file.is_file() and 0 < case.exact < 1 for case in cases.values())


def test_the_section_on_gpus_draws_on_a_card_or_says_that_there_is_none(tmp_path):
    text = "\n".join(gpu.gpu(harness.Bench(tmp_path, 1, 60, None, False, "bfb")))
    assert "| `bfb`, `dds` n=3, gamma | gpu (" in text
    assert ("No GPU was measured" in text) == ("(imitation)" in text) != ("Target" in text)
