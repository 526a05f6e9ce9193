"""Fig. 1: the plume, and paths that find the egg, in unsteady and in steady shear."""

import math

from torchsperm.model.presets import preset
from torchsperm.plotting.style import new_figure
from torchsperm.reproduce.findings import Finding
from torchsperm.reproduce.job import FigureJob, Reproduction
from torchsperm.studies.trajectories import trajectories

SHEAR_RATE = 0.17
_PATHS = 4
_ROWS_A_PATH = 400


def reproduce(job: FigureJob) -> Reproduction:
    steady = preset("arbacia", shear_rate=SHEAR_RATE)
    flows = {"unsteady": steady.replace(flow="unsteady", evolving_field=True), "steady": steady}
    figure, panels = new_figure(1, 2, (6.5, 4.6), width_ratios=(1, 1.5))
    numbers = []
    for axes, (name, scenario) in zip(panels, flows.items(), strict=True):
        paths = trajectories(scenario, _PATHS, seed=job.seed, execution=job.execution)
        job.warnings.extend(paths.warnings)
        paths.draw(axes)
        axes.legend(frameon=False, loc="best")
        axes.set_title(
            f"{name} shear, α = {SHEAR_RATE}/s" + (" (y is stretched)" if axes.get_aspect() == "auto" else "")
        )
        stride = max(1, len(paths.times) // _ROWS_A_PATH)
        for index, path in enumerate(paths.positions):
            times = paths.start_times[index] + paths.times
            numbers += [
                {"flow": name, "path": index, "time": time, "x": x, "y": y, "z": z}
                for time, (x, y, z) in zip(times[::stride], path[::stride], strict=True)
                if not math.isnan(x)
            ]
    findings = [
        Finding.closed_form("Helix radius r₀ (µm)", "7", steady.helix_radius),
        Finding.closed_form("Net speed v_h (µm/s)", "145", steady.net_speed, "We derive it from v₀, κ₀ and τ₀."),
        Finding.closed_form("Boundary radius r_max (µm)", "6e4", steady.r_max),
    ]
    return Reproduction(figure, numbers, findings)
