"""The highest speed, gain and rates of a user's steering rule, measured about its states of rest.

About rest, the state obeys δṡ = J·δs + b·δ(ln stimulus). The eigenvalues of J are the rule's own rates. A helix in a
gradient senses a stimulus that oscillates at its frequency ω, and the state answers with (iω − J)⁻¹·b. The gain is the
relative change of curvature and torsion that this causes. For the paper's rule, it is ρ exactly.
"""

import numpy as np

from torchsperm.model.steering.rule import Swimmer
from torchsperm.model.user_code.calling import CELL_NUMBERS, Habits
from torchsperm.model.user_code.findings import remembered, rule_habits
from torchsperm.model.user_code.flow_scales import gentler
from torchsperm.model.user_code.probes import Array, RuleSetting, rounded, scattered, sizes_of

_DIFFERENCE_STEP = 1e-4  # relative; a network in float32 still resolves it
_BESIDE_REST = 30  # such steps, since a rule often has a switch exactly at rest
_MODULATION = 0.1  # of the stimulus, as on a helix near the egg; a switch then has a finite gain
_TYPICAL_HIGH = 0.9  # this quantile over the stimuli leaves out a difference that happens to span a switch


@remembered
@np.errstate(all="ignore")
def measured_extremes(setting: RuleSetting) -> dict[str, float]:
    """The 'speed' in µm/s, the 'gain', and the 'rate' in 1/s at which the state relaxes or the helix turns."""
    habits = rule_habits(setting)
    resting = setting.resting()
    cell = Swimmer(*resting[:CELL_NUMBERS, 0])
    frequency = float(cell.signalling_rate)
    first_of_state = len(setting.numbers) + 1
    swing = np.zeros(resting.shape, dtype=complex)
    relaxation = 0.0
    if len(resting) > first_of_state and Habits.HIDES_GENERATOR not in habits:
        drive, jacobian = _linearised(setting, resting, habits)
        relaxation = float(np.quantile(np.abs(np.linalg.eigvals(jacobian)).max(axis=1), _TYPICAL_HIGH))
        response = np.linalg.pinv(1j * frequency * np.eye(jacobian.shape[1]) - jacobian) @ drive
        swing[first_of_state:] = _MODULATION * response[..., 0].T

    phases = [resting, resting + swing.real, resting - swing.real, resting + swing.imag, resting - swing.imag]
    motor = np.nan_to_num(setting.probe(resting, ["motor"]).values_alike(phases, habits), posinf=0.0, neginf=0.0)
    speed = np.abs(motor[:, 0])
    bending = motor[:, 1:]
    turning = speed[0] * np.linalg.norm(bending[0], axis=0)
    amplitude = np.linalg.norm([bending[1] - bending[2], bending[3] - bending[4]], axis=(0, 1)) / 2
    gain = np.quantile(amplitude, _TYPICAL_HIGH) / (_MODULATION * np.hypot(cell.curvature, cell.torsion))
    if Habits.HIDES_GENERATOR in habits:  # its differences are noise
        gain = 0.0
    return {"speed": rounded(speed.max()), "gain": rounded(gain), "rate": rounded(max(relaxation, turning.max()))}


def _linearised(setting: RuleSetting, resting: Array, habits: Habits) -> tuple[Array, Array]:
    """The drive b as [cell, rate, 1], and the Jacobian J as [cell, rate, entry of the state]."""
    stimulus_row = len(setting.numbers)
    steps = _DIFFERENCE_STEP * sizes_of(resting[stimulus_row:])
    centre = resting.copy()
    centre[stimulus_row:] += steps * scattered(-_BESIDE_REST, _BESIDE_REST, steps.shape)
    shifts = np.zeros((len(steps), *centre.shape))
    for index, step in enumerate(steps):
        shifts[index, stimulus_row + index] = step
    rates = setting.probe(centre, ["rates"]).values_alike([centre, *(centre + shifts), *(centre - shifts)], habits)
    ahead, behind = np.split(rates[1:], 2)
    slopes = gentler(ahead - rates[0], rates[0] - behind) / steps[:, None]
    slopes[0] *= centre[stimulus_row]
    by_cell = np.nan_to_num(slopes, posinf=0.0, neginf=0.0).transpose(2, 1, 0)
    return by_cell[..., :1], by_cell[..., 1:]
