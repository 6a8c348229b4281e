"""Switching to another reformulation of the problem when the search fails on the present one."""

from __future__ import annotations

from dataclasses import replace

from torchfp.canon.readings import Lifting
from torchfp.evidence.lifted import COARSE, MISREAD
from torchfp.evidence.reformulation import Reformulation
from torchfp.problems import Equilibrium, Minimize
from torchfp.solvers.active_cuts.search import Search
from torchfp.solvers.result import Status

_READINGS = 4  # the most times that one form is read anew, each at the point where the last has led


def reformulated(search: Search) -> Search | None:
    """A search on the next form to try, or None to go on. `search.tried` lists the forms so far."""
    reformulation, last = search.reformulation, search.last
    given, form = reformulation.given, _next_form(search)
    if form is None:
        return None
    search.tried.append(form)
    keeps_point = form not in (Lifting.PLAIN, Lifting.PRICED)
    if keeps_point and form != reformulation.form:
        last = search.best.choose(last)
    x = given.space.flat(last.solution.x.copy()) if keeps_point else reformulation.start
    other = Reformulation(given, x[: given.space.size], form)
    adds_nothing = form == Lifting.EAGER != reformulation.form and other.cuts <= reformulation.cuts
    if adds_nothing or (form == Lifting.PRICED and other.lift is None):
        return reformulated(search)
    other.unread = other.unread or reformulation.unread
    following = Search(other, replace(search.request, warm_start=None), search.inner.methods.preferred)
    following.tried, following.met_kink, following.work = search.tried, form == Lifting.EPIGRAPH, search.work
    return following


def _next_form(search: Search) -> Lifting | None:
    reformulation, last, tried = search.reformulation, search.last, search.tried
    status, objection = last.verdict and last.verdict.status, last.evidence and last.evidence.objection
    if status == Status.SOLVED:
        return None
    if objection == COARSE and tried.count(reformulation.form) < _READINGS:
        return reformulation.form
    may_price = isinstance(reformulation.given.problem, Equilibrium) and Lifting.PRICED not in tried
    if (
        reformulation.lift is not None
        and (reformulation.lift.readings or reformulation.form == Lifting.PRICED)
        and Lifting.PLAIN not in tried
    ):
        is_misread = status == Status.DIVERGED or objection == MISREAD or reformulation.lift.is_misread
        is_misread |= status == Status.STALLED and bool(objection)  # lifting may be what made it not convex
        is_local = any(not own.formula.is_exact for own in reformulation.lift.readings.values())
        is_misread |= status == Status.STALLED and is_local  # a function that branches was traced along one path
        if is_misread and reformulation.form != Lifting.EPIGRAPH:
            return Lifting.PRICED if may_price else Lifting.PLAIN
    is_hindered = status == Status.STALLED or (status is None and search.met_kink)
    if is_hindered and reformulation.unread and {*tried} == {Lifting.LINEAR}:
        return Lifting.EAGER
    if is_hindered and reformulation.unread and may_price:
        return Lifting.PRICED
    is_stuck_on_kink = status == Status.STALLED and search.met_kink and not objection and search.has_kink
    if is_stuck_on_kink and isinstance(reformulation.given.problem, Minimize) and Lifting.EPIGRAPH not in tried:
        return Lifting.EPIGRAPH
    return None
