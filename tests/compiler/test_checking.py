"""Steps that are miscompiled on purpose are caught before they give a number, and right ones are not."""

from dataclasses import replace

import pytest
import torch

from torchsperm.compiler import choice, elementary, emitting, processor, tracing
from torchsperm.compiler.formulas import Formula
from torchsperm.dynamics.batch import Engine, Launch

from .models import ends, launch_of, model


@pytest.fixture
def miscompile(monkeypatch, fresh_compiler):
    """A function that has one text replaced by another in all code for the processor."""
    code_for = processor.code_for

    def replace(right, wrong):
        def edited(source, *more):
            assert right in source
            return code_for(source.replace(right, wrong), *more)

        monkeypatch.setattr(processor, "code_for", edited)

    tracing.elementary_program.cache_clear()
    yield replace
    tracing.elementary_program.cache_clear()


def assert_rejected(launch, reason="it differs from torch's result"):
    kernel = Engine().kernel(launch)
    assert kernel.way == "eager" and "the compiled code was rejected" in kernel.why and reason in kernel.why


def test_a_wrong_instruction_gives_one_line_and_torchs_result(miscompile, monkeypatch, caplog):
    launch = launch_of(cells=20, duration=0.1, chemotaxis=False)
    monkeypatch.setitem(emitting.INSTRUCTIONS, "div", ("fmul", "sdiv"))
    assert torch.equal(ends(launch), ends(launch, compiled=False))
    assert caplog.text.count("was rejected") == 1


@pytest.mark.parametrize("name", ["exp", "log"])
def test_an_error_of_a_thousandth_in_an_elementary_function(miscompile, monkeypatch, name):
    launch = model("steady")
    tracing.elementary_program.cache_clear()  # making the launch may have used it
    right = elementary.ELEMENTARY[name]
    monkeypatch.setitem(elementary.ELEMENTARY, name, lambda x: 1.001 * right(x))
    assert_rejected(launch)


@pytest.mark.parametrize("cells", [range(32), [0], [1], [2]], ids=str)
def test_a_fault_only_in_the_seldom_branch_for_hits(miscompile, monkeypatch, cells):
    launch = launch_of(chemotaxis=False).select(torch.tensor(cells))
    write_guarded = emitting.Writer._write_guarded
    choices = []

    def with_a_fault_in_the_last(writer, index, branch):
        choices.append(index)
        with monkeypatch.context() as patch:
            if len(choices) == 3:  # the inner level and r_max come first
                patch.setitem(emitting.INTRINSICS, "sqrt", "fabs")
            write_guarded(writer, index, branch)

    monkeypatch.setattr(emitting.Writer, "_write_guarded", with_a_fault_in_the_last)
    assert_rejected(launch)
    assert len(choices) == 3


def test_lost_tests_for_nan_as_under_fast_math(miscompile):
    launch = launch_of(chemotaxis=False)
    miscompile("fcmp olt", "fcmp ult")
    assert_rejected(launch, "a path that has become NaN")


@pytest.mark.parametrize(
    ("right", "wrong"),
    [
        ("icmp slt i64 %next, %columns", "icmp slt i64 %next, 200"),
        ("%new.rows = getelementptr float, ptr %rows, i64 %new", "%new.rows = getelementptr float, ptr %rows, i64 0"),
        ("store i32 %steps, ptr %own.left", "store i32 1, ptr %own.left"),
    ],
    ids=["cells are left out", "rows are mixed up", "it stops early"],
)
def test_a_fault_in_the_loop_around_the_step(miscompile, right, wrong):
    launch = launch_of(chemotaxis=False)
    miscompile(right, wrong)
    assert_rejected(launch, "")


def test_a_loop_that_moves_ended_paths(miscompile):
    def step(state, rows, tables):
        return torch.stack([state[0] + rows[0], torch.ones_like(state[1])])

    miscompile("br i1 %is.over, label %take, label %fill", "br label %fill")
    kernel = choice.compiled(step, 1, "a test", "cpu", lambda: (torch.zeros(2, 9), torch.ones(1, 9), []))
    assert "it moves cells whose paths have ended" in kernel.why


def test_a_miscompiled_formula_gives_torchs_result(miscompile, monkeypatch):
    right = elementary.exp
    monkeypatch.setitem(elementary.ELEMENTARY, "exp", lambda x: 1.001 * right(x))
    x = torch.linspace(-3, 3, 50)
    assert torch.equal(Formula(lambda x: x.exp() - x)(x), x.exp() - x)
    (line,) = choice.fallbacks()
    assert "was rejected" in line and not choice.has_eager_steps()


def fast_wave(x, y, z, t, shear_rate):
    return 300 * torch.sin(900 * t), 0, 0


def jumps(x, y, z, t, shear_rate):
    return 20 * torch.sign(y) + (z // 30) % 2, 9 * torch.round(x / 50), torch.where(x > y, 5.0, -5.0)


def far_from_the_origin(x, y, z, t, shear_rate):
    return 1e3 * torch.sin(0.01 * y + 1e3), (0.1 * x + 1e4) - 1e4, 0


@pytest.mark.parametrize("flow", [fast_wave, jumps, far_from_the_origin])
def test_no_false_alarm_for_a_flow_that_magnifies_rounding(fresh_compiler, flow):
    course, cells = launch_of(flow=flow, chemotaxis=False, corotation=flow is not fast_wave)
    kernel = Engine().kernel(Launch(replace(course, start_time=torch.tensor(20.0)), cells))
    assert kernel.way == "native", kernel.why


def test_no_false_alarm_for_the_rounding_of_the_time_in_an_unsteady_flow(fresh_compiler):
    changes = {"flow": "unsteady", "shear_rate": 0.1, "scheme": "paper", "chemotaxis": False, "corotation": False}
    course, cells = launch_of(preset="arbacia", **changes)
    kernel = Engine().kernel(Launch(replace(course, start_time=torch.linspace(0, 2, 200)), cells))
    assert kernel.way == "native", kernel.why


def test_no_false_alarm_for_copies_of_one_cell_that_lies_on_a_jump(fresh_compiler):
    def step(state, rows, tables):
        """At 3, the difference is 0 in torch, and just below 0 if the product is not rounded first."""
        return torch.stack([1.0 * (0.1 * state[0] - 0.3 < 0), torch.ones_like(state[1])])

    state = torch.tensor([[3.0], [0.0]]).repeat(1, 256)
    kernel = choice.compiled(step, 1, "a test", "cpu", lambda: (state, torch.ones(1, 256), []))
    assert kernel.way == "native", kernel.why
