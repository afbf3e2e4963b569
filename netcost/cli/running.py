"""The commands that lead a run."""

from argparse import Namespace

from ..api import run_model
from ..coordinator.directory import new_folder, summary
from ..coordinator.outcome import Status
from ..result import Result
from ..scenarios.scenario import Scenario
from ..scenarios.settings import make_settings
from ..wording import facts
from .parser import changes_of, settings_of
from .progress import Display
from .terminal import command, show, status_line, tell, tell_traceback


def run(options: Namespace) -> int:
    flags = settings_of(options)
    scenario = Scenario(options.scenario, changes_of(options))
    settings = make_settings(scenario.settings, flags)
    display = Display(settings)
    out = options.out or (lambda: new_folder(scenario.origin.name))
    return conclude(run_model(scenario.model(), settings, display, out, options.overwrite))


def exit_code(status: Status) -> int:
    return {Status.CONVERGED: 0, Status.COMPLETED: 0, Status.INTERRUPTED: 130}.get(status, 1)


def conclude(result: Result) -> int:
    status_line("")
    tell_traceback(result.traceback)
    if result.message:
        tell(f"{result.status}: {result.message}")
    folder = result.directory
    assert folder is not None
    lines = facts(summary(result._outcome, result._settings))
    lines["results"] = str(folder / ("solution.png" if result._model.image else "solution.csv"))
    lines["logs"] = f"{folder / 'logs'}, or: {command('logs', folder)} [NODE]"
    show(lines)
    return exit_code(result.status)
