"""A plan gives a model's answer at other values of its parameters, on the same grids and the same noise."""

import warnings
from collections.abc import Hashable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING

from vrcli.display.watcher import Watcher
from vrcli.errors import ConfigError, NonFiniteError, RunError
from vrcli.execution.blas import one_blas_thread

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from vrcli.adaptation.estimate import Estimate
    from vrcli.adaptation.plan import Plan as Choices
    from vrcli.config import Cell
    from vrcli.execution.executor import Executor
    from vrcli.interface.values import Changes
    from vrcli.problem import Problem

# A plan keeps this many second plans. One that it has forgotten is made again, and comes out the same.
_MOST_SECOND_PLANS = 8


class Plan:
    """A plan comes from `Model.plan`. It holds the scheme, grids and sizes that the pilots chose."""

    def __init__(self, name: str, cell: "Cell", executor: "Executor | None", watcher: Watcher) -> None:
        self._name, self._cell = name, cell
        with one_blas_thread():
            self._choices = self._chosen_for(cell.problem, executor, watcher)
        self._second_plans: dict[Hashable, Choices] = {}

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
        from vrcli.interface.values import problem_at, read_changes
        from vrcli.meter import Meter
        from vrcli.study.single import locating

        meter, cell = Meter(), self._cell
        changes = read_changes(self._choices.problem, {} if values is None else values)
        problem = problem_at(self._choices.problem, changes)
        with (
            open_executor(1 if workers is None and scheduler is None else workers, scheduler) as executor,
            one_blas_thread(),
            locating(cell),
        ):
            choices, answer, notices = self._answer(problem, changes, executor)
        if shortfall := choices.shortfall(answer):
            notices.append(shortfall)
            # Python shows each text once, so this one has no numbers.
            text = "the plan's accuracy does not hold at these values: see the answer's `warnings`"
            warnings.warn(text, RuntimeWarning, stacklevel=2)
        answer = replace(answer, warnings=(*notices, *answer.warnings))
        return cell.estimator.completed(choices.context, answer, meter)

    def _answer(
        self, problem: "Problem", changes: "Changes", executor: "Executor | None"
    ) -> "tuple[Choices, Estimate, list[str]]":
        """Returns a plan that is sound at the problem's values, its answer, and any warning."""
        from vrcli.interface.values import is_off_scale

        first = self._choices
        try:
            own = first.run(problem, executor)
        except (ConfigError, NonFiniteError) as error:
            why = error.cause if isinstance(error, ConfigError) else "some of its paths are not finite"
            choices, answer = self._second_answer(problem, changes, executor)
        else:
            # A plan measures its errors on its own grids and paths, which may all miss what happens far away.
            if not (first.can_miss_something and is_off_scale(first.problem, changes)) or first.shortfall(
                own
            ):
                return first, own, []
            why = "one that was made near them contradicts it"
            try:
                choices, answer = self._second_answer(problem, changes, executor)
            except (ConfigError, RunError) as error:
                notice = f"no second plan could be made to check the answer at these values: {error}"
                warnings.warn(notice, RuntimeWarning, stacklevel=3)
                return first, own, [notice]
            if not _are_apart(own, answer):
                return first, own, []
        notice = (
            f"the plan does not hold at these values, because {why}. The answer is from a second plan, and "
            "differs from the first one's by sampling error"
        )
        warnings.warn(notice, RuntimeWarning, stacklevel=3)
        return choices, answer, [notice]

    def _second_answer(
        self, problem: "Problem", changes: "Changes", executor: "Executor | None"
    ) -> "tuple[Choices, Estimate]":
        """Returns a plan that was made at the rounded values, or else at the values, and its answer.

        Nearby values thus share a plan, whose answer is smooth in them, and no earlier run has any effect.
        """
        from vrcli.interface.values import rounded

        with suppress(ConfigError, RunError):
            choices = self._second_plan(rounded(self._choices.problem, changes), executor)
            if (model := choices.problem.model) == problem.model:
                answer = choices.run(replace(problem, model=model), executor)
                if not choices.shortfall(answer):
                    return choices, answer
        choices = self._second_plan(changes, executor)
        return choices, choices.run(workers=executor)

    def _second_plan(self, changes: "Changes", executor: "Executor | None") -> "Choices":
        from vrcli.interface.values import key_of, problem_at

        key = key_of(changes)
        if not (choices := self._second_plans.pop(key, None)):
            problem = problem_at(self._choices.problem, changes)
            self._cell.estimator.check(problem, self._cell.epsilon)
            choices = self._chosen_for(problem, executor, Watcher())
        self._second_plans = dict([*self._second_plans.items(), (key, choices)][-_MOST_SECOND_PLANS:])
        return choices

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


def _are_apart(one: "Estimate", other: "Estimate") -> bool:
    """Returns whether the two intervals of some output are further apart than either of its errors."""
    return any(
        max(a.low - b.high, b.low - a.high) > max(a.rmse, b.rmse)
        for a, b in zip(one.outputs.values(), other.outputs.values(), strict=True)
    )
