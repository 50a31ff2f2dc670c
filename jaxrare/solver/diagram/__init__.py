"""Decision diagrams of a condition over independent, many-valued inputs."""

from jaxrare.solver.diagram.arrays import Diagram, Input, Level
from jaxrare.solver.diagram.compiler import compile_diagram

__all__ = ["Diagram", "Input", "Level", "compile_diagram"]
