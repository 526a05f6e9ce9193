import json
import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

import torchsperm as ts

QUICK = "forward --preset purpuratus --shear 0,5 --set exposure_time=10 --cells 300"

RECORD = Path(__file__).parents[1] / "stored" / "format_1" / "record.toml"


def test_forward_writes_a_run_that_can_be_repeated(command):
    status, out, _ = command(f"{QUICK} --seed 3 --set threshold=20pM --json --out first")
    results = json.loads(out)["results"]
    assert status == 0
    assert {"shear_rate", "p_encounter", "p_encounter_se", "p_fertilization"} <= set(results[0])
    files = ["encounter.pdf", "encounter.png", "hit_times.csv", "report.html", "results.csv", "run.toml"]
    assert sorted(os.listdir("first")) == files
    assert pd.read_csv("first/results.csv").p_encounter.tolist() == pytest.approx([r["p_encounter"] for r in results])

    assert command("forward --config first/run.toml --out second")[0] == 0
    for name in ("results.csv", "run.toml"):
        assert Path("first", name).read_text("utf-8") == Path("second", name).read_text("utf-8")
    scenario = ts.preset("purpuratus", exposure_time=10, threshold=0.02)
    assert ts.forward(scenario, [0, 5], cells=300, seed=3).rows == results


def test_a_format_1_record_still_opens(command):
    status, out, _ = command(f"forward --config {RECORD} --json")
    assert status == 0
    assert [row["shear_rate"] for row in json.loads(out)["results"]] == [0, 5]


def test_a_record_cannot_be_relabelled_as_another_species(command):
    status, _, error = command(f"forward --config {RECORD} --preset abalone")
    assert (status, "only rename" in error) == (2, True)


def test_resume_accepts_the_same_settings_in_other_units(command):
    Path("my.toml").write_text('preset = "purpuratus"\ncells = 50\n[parameters]\nexposure_time = "0.1 min"', "utf-8")
    line = "forward --config my.toml --shear 2/s --out run"
    assert command(line)[0] == 0
    first = Path("run/results.csv").read_text("utf-8")
    Path("run/results.csv").unlink()
    assert command(f"{line} --resume --device cpu")[0] == 0
    assert Path("run/results.csv").read_text("utf-8") == first


def test_nothing_is_overwritten(command):
    Path("taken").mkdir()
    Path("taken/notes.txt").write_text("mine", "utf-8")
    status, _, error = command(f"{QUICK} --out taken")
    assert (status, os.listdir("taken")) == (2, ["notes.txt"])
    assert "never overwritten" in error
    assert command(QUICK)[0] == command(QUICK)[0] == 0
    assert len(os.listdir("runs")) == 2


def test_sweep_gives_one_tidy_table(command):
    line = "forward --preset purpuratus --dissipation 1e-2 --cells 100 --sweep a=0.01,0.05 --sweep corotation=on,off"
    assert command(f"{line} --out run")[0] == 0
    table = pd.read_csv("run/results.csv")
    assert table[["a", "corotation"]].values.tolist() == [[0.01, True], [0.01, False], [0.05, True], [0.05, False]]
    assert table.shear_rate.tolist() == pytest.approx([1, 1, 5, 5])
    assert command("forward --config run/run.toml --out again")[0] == 0
    assert pd.read_csv("again/results.csv").equals(table)


def test_theory_can_be_drawn_over_the_simulation(command):
    assert command(f"{QUICK} --out plain")[0] == command(f"{QUICK} --theory --out both")[0] == 0
    assert Path("plain/encounter.png").read_bytes() != Path("both/encounter.png").read_bytes()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--set speed=-3", "negative"),
        ("--set sped=3", "speed"),
        ("--set threshold=3kg", "wrong unit"),
        ("--set egg_density=1e7", "too dense"),
        ("--set speed", "NAME=VALUE"),
        ("--shear 1,inf", "finite"),
        ("--shear 1e7", "limit"),
        ("--shear 1 --dissipation 1", "not both"),
        ("--rel-error 0", "rel_error"),
        ("--cells 100000000000", "cells"),
        ("--preset arbacea", "arbacia"),
        ("--sweep gain=1,x", "gain"),
        ("--sweep corotation=maybe", "true or false"),
        ("--flow unsteady --estimator renewal", "steady"),
        ("--resume nowhere", "not a run"),
        pytest.param("--device cuda", "GPU", marks=pytest.mark.skipif(torch.cuda.is_available(), reason="has a GPU")),
    ],
)
def test_mistakes_are_refused_before_any_work(command, options, cause):
    status, out, error = command(f"forward {options}")
    assert (status, out, os.listdir()) == (2, "", [])
    assert cause in error


def test_trajectories_are_saved_with_their_field(command):
    assert command("trajectories --preset abalone --shear 1 --field point-source --cells 3 --out run")[0] == 0
    with xr.open_dataset("run/trajectories.nc") as stored:
        assert (stored.attrs["data_kind"], stored.attrs["format_version"]) == ("synthetic", 1)
        assert stored.hit.values.tolist() == [True, True, False]
        closest = np.nanmin(np.linalg.norm(stored.position.values, axis=-1), axis=1)
        assert closest[:2] == pytest.approx(108, abs=6)
        node = stored.concentration.sel(x=200, y=30, z=0, method="nearest")
        scenario = ts.preset("abalone", shear_rate=1, field="point-source")
        assert float(node) == pytest.approx(float(ts.concentration(scenario, [float(node[k]) for k in "xyz"])))


def test_sensitivity_by_a_moves_the_shear_rate_only_at_a_fixed_dissipation(command):
    line = "sensitivity --preset purpuratus --set exposure_time=5 --wrt a,shear_rate --rel-error 0.3 --json"
    by_a, by_shear = json.loads(command(f"{line} --dissipation 3")[1])["results"]
    assert by_a["method"] == "finite-difference" and by_a["elasticity"] == pytest.approx(by_shear["elasticity"])
    assert by_a["elasticity"] < -0.3 and json.loads(command(f"{line} --shear 40")[1])["results"][0]["gradient"] == 0


def test_sensitivity_prints_derivatives_with_errors(command, monkeypatch):
    monkeypatch.setattr("torchsperm.gradients.pathwise._PATHS_PER_ROUND", 2**13)
    line = "sensitivity --preset purpuratus --shear 0 --set exposure_time=5 --wrt speed,p_f --max-rounds 1 --check"
    status, out, _ = command(f"{line} --json --out run")
    rows = json.loads(out)["results"]
    assert (status, [row["method"] for row in rows[::2]]) == (0, ["autograd", "finite-difference"])
    assert all(row["fertilization_gradient"] > 0 and row["fertilization_gradient_se"] > 0 for row in rows)
    assert Path("run/sensitivity.png").exists()


@pytest.mark.parametrize("arguments", ["--help", "--version", "forward --help", "presets"])
def test_quick_commands_do_not_import_torch(arguments):
    program = (
        "import atexit, sys; from torchsperm.commands import main; atexit.register(lambda: print(*sys.modules)); main()"
    )
    done = subprocess.run(
        [sys.executable, "-c", program, *arguments.split()], capture_output=True, text=True, check=True
    )
    assert not {"torch", "pandas", "matplotlib", "scipy"} & set(done.stdout.splitlines()[-1].split())


def test_the_program_ends_normally_and_leaves_the_slowest_imports_out(tmp_path):
    script = "import sys\nfrom torchsperm.commands import program\ntry: program()\nfinally: print(*sys.modules)"
    line = "forward --preset abalone --no-chemotaxis --shear 0,1 --cells 200"
    printed = subprocess.check_output([sys.executable, "-c", script, *line.split()], cwd=tmp_path, encoding="utf-8")
    imported = set(printed.splitlines()[-1].split())
    assert "torch" in imported
    assert not {"sympy", "torch._dynamo", "torch.distributed.tensor"} & imported


@pytest.mark.parametrize("has_llvm", [True, False])
def test_it_needs_no_compiler_and_no_cache_and_without_llvm_says_so_once(tmp_path, has_llvm):
    (tmp_path / "cache").write_text("a file, so the cache cannot be written", "utf-8")
    if not has_llvm:
        (tmp_path / "llvmlite.py").write_text("raise ImportError('llvmlite is broken')", "utf-8")
    environment = os.environ | {"PATH": "", "PYTHONPATH": str(tmp_path), "TORCHSPERM_CACHE": str(tmp_path / "cache")}
    line = "forward --preset purpuratus --shear 0 --set exposure_time=1 --cells 300 --sweep corotation=on,off --json"
    program = shutil.which("torchsperm", path=sysconfig.get_path("scripts"))
    command = [program, *line.split(), "--device", "cpu"]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, check=True)
    assert done.stderr.count("The step runs eagerly") == (0 if has_llvm else 1)
    assert ("llvmlite is broken" in done.stderr) != has_llvm
    assert json.loads(done.stdout)["results"][0]["p_encounter"] > 0
