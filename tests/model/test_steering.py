import dataclasses
import json
import math
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import torchsperm as ts
from torchsperm.dynamics.own_rules import rule_identity
from torchsperm.inference import Experiment, fit

SIGMAS = 3.5
EAGER = ts.Execution(compiled=False)
FAR = [[0.0, 0.0, 30_000.0]]
ABALONE = ts.preset("abalone", shear_rate=1, field="point-source")


@dataclasses.dataclass(frozen=True)
class Hurry(ts.Steering):
    """It has no state, and swims straight."""

    haste: float = 1.0

    def at_rest(self, stimulus, cell):
        return ()

    def rates(self, state, stimulus, cell):
        return ()

    def motor(self, state, cell):
        return cell.speed * self.haste, 0 * cell.curvature, cell.torsion

    def extremes(self, scenario):
        return {"speed": scenario.speed * self.haste}


def test_the_docs_example_runs_compiled_with_public_names_only(caplog):
    (code,) = re.findall(
        r"```python\n(.*?)```", (Path(__file__).parents[2] / "docs/swimmers.md").read_text("utf-8"), re.S
    )
    assert len(code.splitlines()) < 40 and set(re.findall(r"\bts\.(\w+)", code)) <= set(ts.__all__)
    caplog.set_level("INFO", "torchsperm")
    exec(code, names := {})
    assert "torch.compile" not in caplog.text and "eagerly" not in caplog.text
    (blind,) = ts.simulate([names["scenario"].replace(chemotaxis=False)])
    assert names["sweep"].table.p_encounter.max() > blind.p + 5 * blind.se
    assert names["slopes"].rows[0]["parameter"] == "memory" and not names["slopes"].noisy


def test_a_rules_parameter_is_swept_and_differentiated_as_the_closed_form_says():
    scenario = ts.preset("arbacia", steering=Hurry(), exposure_time=20, field="point-source", release_rate=0)
    for row in ts.forward(scenario, sweep={"haste": [0.5, 2]}).rows:
        expected = math.pi * 100**2 * 200 * row["haste"] * 20e-15
        assert row["p_encounter"] == pytest.approx(expected, abs=SIGMAS * row["p_encounter_se"])
    (row,) = ts.sensitivity(scenario, "haste").rows
    assert row["elasticity"] == pytest.approx(1, abs=SIGMAS * row["elasticity_se"])
    haste = torch.tensor(1.5, dtype=torch.float64, requires_grad=True)
    ts.differentiable_paths(scenario, FAR, [1, 0, 0], duration=0.5, haste=haste).sub(
        torch.tensor(FAR)
    ).norm().backward()
    assert haste.grad == pytest.approx(100)


def test_a_rules_parameter_is_fitted():
    scenario = ts.preset("abalone", steering=Hurry(), field="point-source", corotation=False, release_rate=0, p_f=1)
    # Straight swimmers in still water, while few have hit.
    hits = math.pi * 108**2 * 42 * 1.7 * 15 / scenario.water_volume
    ratios = np.array([5, 10, 20, 40] * 3)
    counts = np.random.default_rng(0).binomial(500, -np.expm1(math.expm1(-hits) * ratios))
    table = pd.DataFrame({"sperm_per_egg": ratios, "fertilized": counts, "total": 500})
    haste = fit(Experiment.from_table(table, scenario), "gradient", parameters=["haste"]).parameters["haste"]
    assert haste.estimate == pytest.approx(1.7, abs=SIGMAS * (haste.high - haste.low) / (2 * 1.96))
    assert haste.high < 1.3 * haste.low


@pytest.mark.parametrize("rule", [ts.GainSwitching(gain_contrast=0), ts.Chemokinesis(speed_rise=0)], ids=str)
def test_the_other_rules_contain_the_papers(rule):
    paths = [
        ts.differentiable_paths(ABALONE.replace(steering=one), [[200, 0, 50]], duration=2) for one in (rule, "adaptive")
    ]
    torch.testing.assert_close(*paths)


def test_chemokinesis_has_the_speed_of_its_formula():
    scenario = ts.preset("arbacia", steering="chemokinesis", field=lambda x, y, z, t: 2.99, speed_rise=0.8, gain=0)
    path = ts.trajectories(scenario, starts=FAR, directions=[1, 0, 0], duration=20)
    assert path.positions[0, -1, 0] / path.times[-1] == pytest.approx(1.6 * scenario.net_speed, rel=0.005)


@pytest.mark.parametrize(("growth", "gain"), [(1.0, 1), (-1.0, 9)])
def test_the_gain_is_low_while_the_attractant_rises_and_high_while_it_fades(growth, gain):
    def turning(scenario):
        field = lambda x, y, z, t: 1e4 * torch.exp(growth * t + 1e-4 * y)  # noqa: E731
        paths = ts.trajectories(
            scenario.replace(field=field, step_scale=0.5), starts=FAR * 8, directions=[1, 0, 0], duration=6
        )
        late = paths.positions[:, paths.times > 3]
        return np.linalg.norm(late[:, -1] - late[:, 0], axis=1).mean()

    base = ts.preset("arbacia", corotation=False)
    assert turning(base.replace(steering="gain-switching")) == pytest.approx(turning(base.replace(gain=gain)), rel=0.01)
    assert turning(base) != pytest.approx(turning(base.replace(gain=gain)), rel=0.05)


def test_an_edited_rule_does_not_get_the_old_ones_checkpoints(tmp_path):
    factor = 1

    class Edited(Hurry):
        def motor(self, state, cell):
            return cell.speed * factor, 0 * cell.curvature, cell.torsion

    def run():
        return ts.forward(ABALONE.replace(steering=Edited()), cells=2000, execution=ts.Execution(checkpoints=tmp_path))

    first, files = run().encounters[0], set(tmp_path.iterdir())
    assert run().encounters[0].p == first.p and set(tmp_path.iterdir()) == files
    factor = 0.3
    assert run().encounters[0].p < 0.7 * first.p


def test_a_rule_that_never_rests_is_not_traced_back():
    class Clock(Hurry):
        def at_rest(self, stimulus, cell):
            return (0 * stimulus,)

        def rates(self, state, stimulus, cell):
            return (torch.ones_like(stimulus),)

    scenario = ts.preset("arbacia", exposure_time=2, field="point-source")
    methods = [ts.forward(scenario.replace(steering=rule), cells=8).rows[0]["estimator"] for rule in (Hurry(), Clock())]
    assert methods == ["flux", "renewal"]


@pytest.mark.parametrize(
    ("members", "cause"),
    [
        ({"rates": lambda self, state, stimulus, cell: (stimulus,)}, "must return 0 tensors"),
        ({"at_rest": lambda self, stimulus, cell: stimulus}, "tuple of tensors"),
        ({"at_rest": lambda self, stimulus, cell: (stimulus,) if stimulus > 1 else ()}, "torch.where"),
        ({"motor": ts.Steering.motor}, "needs the method motor"),
        ({"extremes": lambda self, scenario: {"sped": 1}}, "Did you mean 'speed'"),
        ({"__annotations__": {"memory": float}, "memory": 1.0}, "dataclass"),
    ],
)
def test_mistakes_in_a_rule_are_named(members, cause):
    with pytest.raises(ts.InputError, match=cause):
        ts.forward(ABALONE.replace(steering=type("Wrong", (Hurry,), members)()), cells=8, execution=EAGER)


def test_a_rule_cannot_shadow_the_scenarios_parameters():
    with pytest.raises(ts.InputError, match="the scenario has that name"):
        ABALONE.replace(
            steering=dataclasses.make_dataclass("Fast", [("speed", float, 1.0)], bases=(Hurry,), frozen=True)()
        )


def test_a_shipped_rule_is_set_swept_and_recorded_on_the_command_line(command):
    line = "forward --preset abalone --field point-source --shear 1 --cells 300 --json"
    out = command(f"{line} --steering chemokinesis --set kinesis_level=500pM --sweep binding_rate=600,off --out run")[1]
    rows = json.loads(out)["results"]
    assert [row["binding_rate"] for row in rows] == [600, "off"]
    assert "kinesis_level = 0.5" in Path("run/run.toml").read_text("utf-8")
    assert json.loads(command("forward --config run/run.toml --json")[1])["results"] == rows
    assert command("forward --config run/run.toml --steering adaptive")[0] == 0


def test_rules_that_read_other_entries_of_an_equal_state_differ():
    def identity(entry):
        members = {
            "at_rest": lambda self, stimulus, cell: (stimulus, stimulus),
            "rates": lambda self, state, stimulus, cell: (stimulus - state[0], stimulus - state[1]),
            "motor": lambda self, state, cell: (cell.speed, state[entry], cell.torsion),
        }
        return rule_identity(ABALONE.replace(steering=type("Rule", (Hurry,), members)()))

    assert identity(0) == identity(0) != identity(1)


def test_a_rule_is_identified_by_its_tables_too_and_not_at_all_if_tracing_fails():
    def identity(factor):
        members = {"motor": lambda self, state, cell: (cell.speed * factor(cell.speed), cell.curvature, cell.torsion)}
        return rule_identity(ABALONE.replace(steering=type("Rule", (Hurry,), members)()))

    def looked_up(*levels):
        return identity(lambda x: torch.tensor(levels)[(x > 1).long()])

    assert looked_up(1.0, 2.0) == looked_up(1.0, 2.0) != looked_up(1.0, 3.0)
    assert identity(lambda x: {torch.Tensor: 1.0}[type(x)]) == {"rule": None}


def test_a_constructors_argument_is_not_dropped():
    class Boosted(ts.AdaptiveSteering):
        def __init__(self, boost=1.0):
            self.boost = boost

    with pytest.raises(ts.InputError, match="keeps boost outside its fields"):
        ABALONE.replace(steering=Boosted(3.0))
