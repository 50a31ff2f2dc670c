"""Whether a model is a network of counts, such as queues or molecules, and its failure modes."""

from __future__ import annotations

import copy
import dataclasses

import numpy as np

from jaxrare.limits import Limits
from jaxrare.model import expr
from jaxrare.model.expr import Expr
from jaxrare.model.measures import Query
from jaxrare.structure import conditions, walks
from jaxrare.structure.parts import sizes
from jaxrare.structure.setting import Setting

_RESTLESS = 0.1  # the share of time that some count spends away from its usual value


def _spelled_out(atom: Expr) -> Expr:
    """A comparison with a greatest, a least or an absolute value, as several comparisons."""
    if atom.op in ("and", "or"):
        return expr.apply(atom.op, *map(_spelled_out, atom.args))
    for side, node in enumerate(atom.args if atom.op in ("lt", "le") else ()):
        if node.op in ("max", "min", "abs"):
            each = (node.args[0], -node.args[0]) if node.op == "abs" else node.args
            pairs = [(atom.args[0], arg) if side else (arg, atom.args[1]) for arg in each]
            join = expr.any_of if (node.op != "min") == bool(side) else expr.all_of
            return join(_spelled_out(expr.apply(atom.op, *pair)) for pair in pairs)
    return atom


def failure_modes(setting: Setting) -> list[Expr]:
    """The cut sets of the condition on which paths score; none where they are too many."""
    query = setting.query
    condition = query.target if query.stops_at_target else conditions.support(query.reward)
    if query.frequency and query.down is not None:
        condition = query.down
    modes = conditions.cut_sets(_spelled_out(conditions.normal_form(condition))) or []
    return modes if len(modes) <= Limits.network_modes and condition.stateful else []


def on_rare_side(setting: Setting, asked: Query) -> Setting:
    """A setting turns a question round that holds at the start. Counts may only start far out."""
    if setting.query.reward is asked.reward:
        return setting
    if walks.holds(setting.chain, setting.query.reward > 0, setting.phases.typical).mean() < 0.5:
        return setting
    turned = copy.copy(setting)
    turned.query = dataclasses.replace(asked, model=None)
    return turned


def is_open(setting: Setting) -> bool:
    """Whether something can always arrive and ends no path by that, so that states are endless."""
    chain, query = setting.chain, setting.query
    ending = expr.variables_of(query.target, query.avoid)
    return any(
        event.guard is expr.TRUE and ending.isdisjoint(event.updates) and (steps > 0).any()
        for event, steps in zip(chain.events, chain.increments[0].T, strict=True)
    )


def may_be_network(setting: Setting) -> bool:
    """Whether it is small, and has counts that are always on the move and fail by going far."""
    chain, size = setting.chain, sizes(setting.model)
    wide = np.array([size[v.name] >= Limits.wide_count for v in setting.model.variables])
    if max(len(wide), len(chain.events)) > Limits.network_size or not wide.any():
        return False
    modes = failure_modes(setting)
    if not any(size[name] >= Limits.wide_count for name in expr.variables_of(*modes)):
        return False
    phases = setting.phases
    return bool((phases.typical != phases.usual[:, None])[wide].mean(axis=1).max() > _RESTLESS)
