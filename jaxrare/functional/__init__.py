"""The pure interface: paths, measures and losses under `jit`, `vmap`, `grad` and `scan`.

Example:
    >>> import jax
    >>> import jaxrare as rare
    >>> from jaxrare import functional as F
    >>> model = rare.load("nakayama_example1.prism", constants={"eps": 0.01})
    >>> with jax.enable_x64():
    ...     problem = F.prepare(model, rare.Gamma())
    ...     proposal = F.init(problem, rare.BalancedFailureBiasing(0.5))
    ...     paths = F.simulate(problem, proposal, jax.random.key(0), paths=4096, steps=8)
    ...     print(f"{F.mean(problem, paths):.3f}")
    0.005
"""

from jaxrare.functional.losses import log_prob, log_second_moment, mean, value_loss
from jaxrare.functional.paths import Paths, resume, simulate
from jaxrare.functional.problem import Problem, init, prepare

__all__ = [
    "Paths",
    "Problem",
    "init",
    "log_prob",
    "log_second_moment",
    "mean",
    "prepare",
    "resume",
    "simulate",
    "value_loss",
]
