"""The numerical solver, for models whose states can be listed, as a whole or module by module."""

from jaxrare.solver.modular.importance import Importances, importances
from jaxrare.solver.moment import second_moment
from jaxrare.solver.routes import Solution, is_modular, solve

__all__ = ["Importances", "Solution", "importances", "is_modular", "second_moment", "solve"]
