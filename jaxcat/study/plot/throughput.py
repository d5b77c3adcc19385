"""The figure of `jaxcat bench`."""

from typing import TYPE_CHECKING, Any

from jaxcat.study.plot import style
from jaxcat.study.throughput import AXES, PRECISIONS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Each row's field, its unit and its label.
_ROWS = (
    ("run_steps_per_second", 1, "runs × steps per second"),
    ("compile_seconds", 1, "compile time (s)"),
    ("program_bytes", 1e6, "programs' memory (MB)"),
    ("device_peak_bytes", 1e6, "device's peak (MB)"),
)


def throughput(report: dict[str, Any]) -> "Figure":
    """A row for each quantity that was measured, and a column for each axis."""
    rows = [row for row in _ROWS if any(case.get(row[0]) for case in report["cases"])]
    size = (9, 0.7 + 2.2 * len(rows))
    figure, axes = style.figure(len(rows), 3, size, sharex="col", sharey="row", squeeze=False)
    for panels, axis in zip(axes.T, AXES, strict=True):
        held = {name: at for name, at in report["centre"].items() if name != axis}
        along = [case for case in report["cases"] if held.items() <= case.items()]
        along.sort(key=lambda case: case[axis])
        for ax, (field, unit, label) in zip(panels, rows, strict=True):
            for number, dtype in enumerate(PRECISIONS):
                shown = [case for case in along if case["dtype"] == dtype and case.get(field)]
                if shown:
                    x, y = zip(*((case[axis], case[field] / unit) for case in shown), strict=True)
                    ax.plot(x, y, label=dtype, **style.line_style(number))
            ax.set_xscale("log")
            if field == "compile_seconds":
                ax.set_ylim(0, 1.1 * max(case.get(field, 0) for case in report["cases"]))
            else:
                ax.set_yscale("log")
            style.label(ax, axis * (ax is panels[-1]), label * (axis == AXES[0]))
        ticks = sorted({case[axis] for case in along})
        panels[-1].set_xticks(ticks, [f"{tick:,}" for tick in ticks])
        panels[-1].set_xticks([], minor=True)
        title = ", ".join(f"{name} = {at:,}" for name, at in held.items())
        panels[0].set_title(title, fontsize=style.FONT)
    style.legend(axes[0, 0], *axes[0, 0].get_legend_handles_labels())
    heading = f"{report['device']}, JAX {report['jax_version']}\n{report['workload']}"
    style.literal(figure.suptitle(heading, fontsize=style.FONT + 1))
    return figure
