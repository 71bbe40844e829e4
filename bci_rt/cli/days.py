"""`demo --days`."""

from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bci_rt.cli.output import notice, number, print_json, print_rows, progress_bar
from bci_rt.errors import BadInput
from bci_rt.files import require_new

if TYPE_CHECKING:
    from bci_rt.settings import Settings


def demo_days(settings: "Settings", calibration_seconds: float, days: int, plot: Path | None, as_json: bool) -> None:
    from bci_rt.reports.days_plot import write_days_plot
    from bci_rt.simulation.days import USE_SECONDS, live_on

    if not settings.task.gated:
        raise BadInput("--days needs a model that tells use from rest. Add --set task.idle=true.")
    if plot and plot.suffix.lower() != ".png":
        raise BadInput(f"The plot is a PNG file. Give --plot a name such as {plot.stem or 'days'}.png.")
    require_new(plot or _free_name())
    conditions = _conditions(settings)
    notice(f"A simulated user calibrates for {calibration_seconds:g} s, and then has {USE_SECONDS} s of use a day.")
    notice(conditions)
    with progress_bar() as bar:
        arms = live_on(settings, calibration_seconds, days, bar)
    if not as_json:
        print_rows([("Day", *map(str.capitalize, arms)), *map(_row, zip(*arms.values(), strict=True))])
    plot = plot or _free_name()
    require_new(plot)  # the run has taken minutes
    write_days_plot(plot, arms, conditions)
    if as_json:
        print_json({"origin": "simulated", "arms": arms, "plot": str(plot)})
    notice(f"The plot is in {plot}.")


def _free_name() -> Path:
    names = (Path("days.png" if place == 1 else f"days-{place}.png") for place in count(1))
    return next(name for name in names if not name.exists())


def _conditions(settings: "Settings") -> str:
    user = settings.simulation
    spread, turn, kept = user.band_power_spread, user.turn_degrees, user.tuning_correlation
    text = f"Each day, band power varies by {spread:.0%}, and the tuning turns by {turn:g} degrees"
    return text + (f" with a correlation of {kept:g}." if kept < 1 else ".")


def _row(results: tuple[dict[str, Any], ...]) -> list[object]:
    """One day of every arm."""
    cells: list[object] = [results[0]["day"]]
    for each in results:
        hits, trials, health = each["hits"], each["trials"], number(each["health"]["figure"])
        refused = ", baseline refused" if each["baseline"] == "refused" else ""
        cells.append(f"{hits:2} of {trials:2} hit, health {health}{refused}")
    return cells
