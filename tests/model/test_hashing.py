import functools
import os
import subprocess
import sys

import numpy as np
import pytest

import jaxrare as rare
from tests.formats.chains import prism

SCRIPT = """
import functools, numpy as np, jaxrare as rare
class Wear:
    def __init__(self): self.names, self.table = {"a", "b", "c"}, np.arange(3.0)
    def __call__(self, n): return np.exp(self.table[n])
wear, system = Wear(), rare.Builder()
x = system.integer("x", high=2)
rate = functools.partial(lambda k, n: k * wear(n) * ("a" in {"a", "b", "c"}), 2)
system.event("e", rate=rare.call(rate, x), then={x: 1})
digest = system.build().structure_hash
"""


def model_with(function):
    system = rare.Builder()
    x = system.integer("x", high=2)
    system.event("fail", when=x < 2, rate=rare.call(function, x), then={x: x + 1})
    return system.build()


def scaled(factor):
    return lambda n: factor * n


def through(inner):
    return lambda n: inner(n)


class Scaled:
    def __init__(self, factor):
        self.factor = factor

    def __call__(self, n):
        return self.factor * n


@pytest.mark.parametrize(
    "make",
    [
        lambda k: (lambda n: n + 1, lambda n: n - 1)[k],
        lambda k: (lambda n: n + 1, lambda n: n + 2)[k],
        lambda k: (lambda n: np.exp(n), lambda n: np.log(n))[k],
        lambda k: lambda n, default=k: n + default,
        lambda k: scaled(np.full(2000, 1.0) + k * (np.arange(2000) == 1000)),
        lambda k: through(scaled(k)),
        lambda k: through((np.exp, np.log)[k]),
        lambda k: functools.partial(pow, k),
        lambda k: Scaled(k).__call__,
        scaled,
        Scaled,
    ],
)
def test_a_called_function_is_known_by_what_it_computes(make):
    first, again, other = (model_with(make(k)).structure_hash for k in (0, 0, 1))
    assert first == again != other


def test_the_hash_of_a_call_is_the_same_in_another_process():
    here = {"__name__": "__main__"}
    exec(SCRIPT, here)
    command, seeded = [sys.executable, "-c", SCRIPT + "print(digest)"], {"PYTHONHASHSEED": "1"}
    there = subprocess.run(command, env=os.environ | seeded, capture_output=True, text=True)
    assert there.stdout.strip() == here["digest"]


def test_the_hashes_of_format_1_stand():
    text = """ctmc module m x : [0..2];
    [] x=0 -> 0.1*3 : (x'=1) + 0.30000000000000004 : (x'=2) + 1-pow(1-1e-3, 7) : true;
    [] x>0 -> x/3*(1-1e-17) : (x'=0); endmodule"""
    assert prism(text).structure_hash[:16] == "f42353c9f64f5052"
    assert model_with(scaled(2)).structure_hash_format1[:16] == "688cce99c0cadf48"
