"""The names under which a checkpoint holds a time-dependent flow. They are part of its format.

The first release wrote only those without the prefix "optional", and its files must still restart.
"""

from dataclasses import asdict
from itertools import cycle

from dolfinx import fem

from dolfinx_el.solvers.timestepping.field import STAGES
from dolfinx_el.solvers.timestepping.lagged_lu import Tally
from dolfinx_el.solvers.timestepping.step_control import StepControl
from dolfinx_el.solvers.timestepping.stepper import Stepper

_TIMES = ("stage 0", "stage 1", "stage 2")
_AGES = tuple(f"optional age {index}" for index in range(STAGES))


def fields(stepper: Stepper) -> dict[str, fem.Function]:
    """Return the functions to save, or to fill."""
    histories: dict[str, list[fem.Function]] = {}
    others = {}
    for index, field in enumerate(stepper.fields):
        name, rate = (f"field {index}", f"rate {index}") if index else ("velocity", "acceleration")
        stages, rates = field.share()
        histories |= {name: [field.u, *stages], rate: [field.rate, *rates]}
        if field.multiplier:
            histories["pressure"] = field.multiplier.share()
        others[_optional("factorised wind", index)] = field.linear.wind
        if field.equation.terms:
            others[_optional("factorised point", index)] = field.linear.point
    earlier = {
        f"{'optional ' * (index >= len(_TIMES))}{name} at stage {index}": function
        for name, (_, *stages) in histories.items()
        for index, function in enumerate(stages)
    }
    return {name: now for name, (now, *_) in histories.items()} | earlier | others


def clock(stepper: Stepper, control: StepControl, t: float, dt: float) -> dict[str, float]:
    """Return the numbers to save. While there are few stages, their times are repeated."""
    return (
        {"time": t, "steps": stepper.steps}
        | {name: t - age for name, age in zip(_TIMES, cycle(stepper.ages))}
        | dict(zip(_AGES, cycle(stepper.ages)))
        | {_optional("dt"): dt, _optional("longest"): control.longest}
        | {
            _optional(name, index): value
            for index, field in enumerate(stepper.fields)
            for name, value in ({"largest": field.largest} | asdict(field.linear.tally)).items()
        }
    )


def restore(stepper: Stepper, saved: dict[str, float]) -> tuple[StepControl, float, float | None]:
    """Give a stepper the saved numbers, and return its control, the time and the next step."""
    t = saved["time"]
    ages = {saved[name] for name in _AGES if name in saved} or {t - saved[name] for name in _TIMES}
    stepper.resume(int(saved["steps"]), sorted(ages))
    for index, field in enumerate(stepper.fields):
        field.largest = saved.get(_optional("largest", index), 0.0)
        tally = (saved.get(_optional(name, index), 0) for name in asdict(Tally()))
        field.linear.restore(Tally(*tally))
    return StepControl(saved.get(_optional("longest"), 0.0)), t, saved.get(_optional("dt"))


def _optional(name: str, field: int = 0) -> str:
    return f"optional {name} of field {field}" if field else f"optional {name}"
