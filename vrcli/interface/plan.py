"""A plan gives a model's answer at other values of its parameters, on the same grids and the same noise."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

from vrcli.display.watcher import Watcher
from vrcli.errors import ConfigError, NonFiniteError
from vrcli.execution.blas import one_blas_thread

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from vrcli.adaptation.estimate import Estimate
    from vrcli.adaptation.plan import Plan as Choices
    from vrcli.config import Cell
    from vrcli.execution.executor import Executor
    from vrcli.problem import Problem

# A plan keeps this many others for values at which it does not hold, and then forgets the oldest.
_MOST_SPARE_PLANS = 8


class Plan:
    """A plan comes from `Model.plan`. It holds the scheme, grids and sizes that the pilots chose."""

    def __init__(self, name: str, cell: "Cell", executor: "Executor | None", watcher: Watcher) -> None:
        self._name, self._cell = name, cell
        with one_blas_thread():
            self._choices = self._chosen_for(cell.problem, executor, watcher)
        self._spare: list[Choices] = []

    def run(
        self,
        values: "Mapping[str, ArrayLike] | None" = None,
        *,
        workers: int | None = None,
        scheduler: str | None = None,
    ) -> "Estimate":
        """Returns the answer with these parameters, initial values and table entries changed.

        A list, an indexed state or a table takes an array, and each of its entries a number. The answer's
        errors are measured at these values. If they are well above ε, or if the plan is unsound here and
        another had to be made, its `warnings` say so and a RuntimeWarning is issued. The work stays in this
        process unless `workers` or `scheduler` is given.
        """
        from vrcli.execution.opening import open_executor
        from vrcli.interface.values import problem_at
        from vrcli.meter import Meter
        from vrcli.study.single import locating

        meter, cell = Meter(), self._cell
        problem = problem_at(self._choices.problem, {} if values is None else values)
        with (
            open_executor(1 if workers is None and scheduler is None else workers, scheduler) as executor,
            one_blas_thread(),
            locating(cell),
        ):
            choices, answer, notices = self._answer(problem, executor)
        if shortfall := choices.shortfall(answer):
            notices.append(shortfall)
            # Python shows each text once, so this one has no numbers.
            text = "the plan's accuracy does not hold at these values: see the answer's `warnings`"
            warnings.warn(text, RuntimeWarning, stacklevel=2)
        answer = replace(answer, warnings=(*notices, *answer.warnings))
        return cell.estimator.completed(choices.context, answer, meter)

    def _answer(
        self, problem: "Problem", executor: "Executor | None"
    ) -> "tuple[Choices, Estimate, list[str]]":
        """Returns the first plan that is sound at the problem's values, its answer, and any warning."""
        try:
            return self._choices, self._choices.run(problem, executor), []
        except (ConfigError, NonFiniteError) as error:
            why = error.cause if isinstance(error, ConfigError) else "some of its paths are not finite"
        choices, answer = self._spare_answer(problem, executor)
        notice = (
            f"the plan does not hold at these values, because {why}. The answer is from a second plan, and "
            "differs from the first one's by sampling error"
        )
        warnings.warn(notice, RuntimeWarning, stacklevel=3)
        return choices, answer, [notice]

    def _spare_answer(self, problem: "Problem", executor: "Executor | None") -> "tuple[Choices, Estimate]":
        for choices in self._spare:
            if (model := choices.problem.model) == problem.model:
                try:
                    return choices, choices.run(replace(problem, model=model), executor)
                except (ConfigError, NonFiniteError):
                    continue
        self._cell.estimator.check(problem, self._cell.epsilon)
        choices = self._chosen_for(problem, executor, Watcher())
        self._spare = [*self._spare, choices][-_MOST_SPARE_PLANS:]
        return choices, choices.run(workers=executor)

    def _chosen_for(self, problem: "Problem", executor: "Executor | None", watcher: Watcher) -> "Choices":
        from vrcli.study.single import plan

        return plan(replace(self._cell, problem=problem), executor, watcher)

    def __repr__(self) -> str:
        from vrcli.display.answer import headed_lines, plain_text, settings_text

        cell, choices = self._cell, self._choices
        answer = choices.sample.estimate(choices.context)
        accuracy = f"{cell.epsilon:.3g}" if cell.relative is None else f"{100 * cell.relative:.3g}%"
        names = [*answer.outputs]
        rows = [
            ("Plan", f"for {self._name}, to an RMSE of {accuracy}"),
            ("Outputs", ", ".join(names if len(names) <= 8 else [*names[:6], "…", names[-1]])),
            ("Method", cell.estimator.method),
            ("Settings", settings_text(answer.settings)),
            ("Sampling", f"{choices.cost:.2g} operations for each run"),
            *(("Warning", message) for message in answer.warnings),
        ]
        return plain_text(headed_lines((heading, text, "") for heading, text in rows))
