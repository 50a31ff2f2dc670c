"""Runs a module with the CPU standing in for a small card: `imitation MODULE ARGUMENT ...`."""

import math
import runpy
import sys

from jaxrare.engine import devices
from jaxrare.limits import Limits
from jaxrare.run import cards

if __name__ == "__main__":
    devices.cards = lambda: [devices.Card(devices.hosts()[0], "imitation", math.inf)]
    devices.may_have_cards = lambda: True
    cards._MOST_LANES = Limits.groups
    del sys.argv[0]
    runpy.run_module(sys.argv[0], run_name="__main__")
