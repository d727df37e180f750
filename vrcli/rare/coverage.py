"""Every route must be reached by the search, or be shown to be negligible, or else draw a warning."""

from dataclasses import replace

from vrcli.adaptation.context import RunContext
from vrcli.rare.detection import MOST_SEARCH_STEPS, RareEvent
from vrcli.rare.routes import Route, in_words
from vrcli.rare.search import FEWEST_PATHS, Search, searched
from vrcli.rare.subset import Shortfall, subset_simulation

# A route that is out of reach is tried on grids that are finer by this factor, for as long as each leaves at
# most the second share of its distance. A limit that a step of order 1 sets would leave a quarter.
_REFINEMENT, _CLOSER = 4, 0.6


def covering_search(run: RunContext, event: RareEvent) -> tuple[RareEvent, Search | None]:
    """Returns the event on a grid that can reach its routes, and the paths of it, if any were found."""
    search = searched(run, event)
    if not event.chain.dynamics.is_exact:
        grids = [_reaching(run, event, search, route) for route in search.shortfalls]
        if (finest := max([event, *grids], key=lambda each: each.grid.steps)) is not event:
            event, search = finest, searched(run.phase("finer"), finest)
    # A value that never varies draws a warning of its own from plain sampling.
    if search.all or event.parts:
        _warn_of_shortfalls(run, search)
    return event, search if search.all else None


def _warn_of_shortfalls(run: RunContext, search: Search) -> None:
    negligible = search.negligible_probability(run) if search.all else 0.0
    for route, shortfall in search.shortfalls.items():
        if shortfall.probability > negligible:
            run.warn(
                f"no search reached the paths on which {in_words(run.problem.model, route)}, or showed that "
                "they are negligible, so the answer may miss a part of the rare event"
            )


def _reaching(run: RunContext, event: RareEvent, search: Search, route: Route) -> RareEvent:
    """Returns the event on a finer grid if only there the route is reached and matters, and else as it is.

    A step may keep a state further from a boundary than its equation does.
    """
    finer, distance = event, search.shortfalls[route].distance
    while _REFINEMENT * finer.grid.steps <= MOST_SEARCH_STEPS:
        grid = finer.grid.refined(_REFINEMENT)
        finer = replace(finer, grid=grid, chain=replace(event.chain, times=grid.times))
        found = subset_simulation(run.phase("reach", grid.steps), finer, route, FEWEST_PATHS, early=False)
        if not isinstance(found, Shortfall):
            is_needed = found and (not search.all or (found.means > search.negligible(run)).any())
            return finer if is_needed else event
        if not found.distance < _CLOSER * distance:
            break
        distance = found.distance
    return event
