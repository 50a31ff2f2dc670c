"""The numerical solver, for models whose states can be listed."""

from jaxrare.solver.chains import Solution, solve
from jaxrare.solver.moment import second_moment

__all__ = ["Solution", "second_moment", "solve"]
