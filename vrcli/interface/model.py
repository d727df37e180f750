"""A model is a config that has been read and checked once, and gives answers, plans and sample paths."""

import time
from collections.abc import Iterable
from typing import TYPE_CHECKING

from vrcli.errors import ConfigError
from vrcli.interface.paths import Paths
from vrcli.interface.plan import Plan

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from vrcli.adaptation.estimate import Estimate
    from vrcli.config import Cell
    from vrcli.config.request import Request

Wrt = Iterable[str | tuple[str, str] | list[str]] | str


def several(names: Iterable[str] | str) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


class Model:
    """A model comes from `vrcli.load`. Bad input raises ConfigError, and a failed run RunError."""

    def __init__(self, request: "Request") -> None:
        self._request = request
        path = request.document.path
        self._name = path.stem if path else "model"

    def estimate(
        self,
        epsilon: float | str = "0.1%",
        *,
        wrt: Wrt | None = None,
        max_seconds: float | None = None,
        method: str = "auto",
        workers: int | None = None,
        scheduler: str | None = None,
        quiet: bool = False,
    ) -> "Estimate":
        """Returns one answer with an RMSE of at most `epsilon`, as `vrcli.estimate` does.

        `wrt` names the derivatives to take, in place of the config's own.
        """
        began = time.monotonic()
        from vrcli.config.request import read_max_seconds
        from vrcli.display.progress import Display
        from vrcli.execution.blas import one_blas_thread
        from vrcli.execution.opening import open_executor
        from vrcli.study.single import answer

        max_seconds = read_max_seconds(max_seconds)
        cell = self._request.with_wrt(wrt).cell(epsilon, method)
        with (
            open_executor(workers, scheduler) as executor,
            one_blas_thread(),
            Display("estimate", quiet) as display,
        ):
            return answer(cell, executor, display, max_seconds, began)

    def plan(
        self,
        epsilon: float | str = "0.1%",
        *,
        wrt: Wrt | None = None,
        vary: Iterable[str] | str | None = None,
        method: str = "auto",
        workers: int | None = None,
        scheduler: str | None = None,
        quiet: bool = False,
    ) -> Plan:
        """Runs the pilots and compiles, and returns the choices that meet `epsilon` at the model's values.

        The plan makes no use of a special value, such as an exponent of 1, of the parameters in `vary`. By
        default these are all that are not counts, indices or dates.
        """
        from vrcli.display.progress import Display
        from vrcli.execution.opening import open_executor

        cell = self._cell_to_vary(self._request.with_wrt(wrt), epsilon, method, vary)
        with open_executor(workers, scheduler) as executor, Display("plan", quiet) as display:
            return Plan(self._name, cell, executor, display)

    def _cell_to_vary(
        self, request: "Request", epsilon: float | str, method: str, vary: Iterable[str] | str | None
    ) -> "Cell":
        if vary is not None:
            return request.cell(epsilon, method, free=several(vary))
        problem = request.problem()
        numbers = [x for x in problem.scope.values if not x.name.startswith("$")]
        bindings = problem.bindings
        try:
            return request.cell(
                epsilon, method, free=[x.name for x in numbers if x not in bindings.never_free]
            )
        except ConfigError:
            # A floor or a `where` may stand inside an index, and the method may need an exponent's value.
            return request.cell(
                epsilon, method, free=[x.name for x in numbers if x not in bindings.structural]
            )

    def paths(
        self,
        count: int = 1000,
        times: "ArrayLike | None" = None,
        *,
        names: Iterable[str] | str | None = None,
        steps: int | None = None,
    ) -> Paths:
        """Returns that many independent paths of the states and the definitions, or of those in `names`.

        `times` is an increasing list, or a number of equal intervals; by default it is 200 of them and every
        date. `steps` are the time steps of the simulation, which are otherwise chosen from a pilot.
        """
        from vrcli.interface.path_sampling import sample_paths

        return sample_paths(
            self._request, self._name, count, times, None if names is None else several(names), steps
        )

    def __repr__(self) -> str:
        from vrcli.display.output import inert
        from vrcli.problem.describe import describe

        lines = describe(self._request.any_problem, calculus=self._request.spec.sde.calculus)
        return inert("\n  ".join([f"Model {self._name}", *lines]))
