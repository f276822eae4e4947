"""The command line replaces its own earlier output, and nothing else."""

import os

import pytest

import zibayes as zb
from zibayes.cli import outputs

FIT = "fit data.csv --formula 'y ~ x' --trials n --out out"
CONSTANT = FIT.replace("y ~ x", "y ~ 1")
NAMES = ["band.png", "fit.zibayes", "report.html", "summary.csv"]


@pytest.fixture(autouse=True)
def no_checks(monkeypatch):
    monkeypatch.setattr(outputs, "report_checks", lambda result: "Not run.")


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("name", NAMES)
def test_a_file_of_the_user_stops_the_work(run, tmp_path, monkeypatch, name):
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / name).write_text("mine")
    monkeypatch.setattr(zb.ZIB, "mle", lambda self: pytest.fail("fitted"))
    for line in (FIT, CONSTANT, "demo --out out"):
        status, out, err = run(line)
        assert (status, out) == (1, "") and f"would overwrite {name}" in err
    assert contents(tmp_path / "out") == {name: b"mine"}


def test_its_own_output_is_replaced_until_the_user_changes_it(run, tmp_path):
    assert [run(line)[0] for line in (FIT, CONSTANT)] == [0, 0]
    assert sorted(contents(tmp_path / "out")) == NAMES[1:]
    assert "x" not in zb.load("out/fit.zibayes").coef["main"]
    with open("out/summary.csv", "a") as file:
        file.write("my note\n")
    assert "would overwrite summary.csv" in run(FIT)[2]


def test_a_run_that_was_cut_short_can_be_repeated(run, tmp_path, monkeypatch):
    def interrupt(*arguments, **options):
        raise KeyboardInterrupt

    assert run(CONSTANT)[0] == 0
    with monkeypatch.context() as patch:
        patch.setattr(zb.Fit, "band", interrupt)
        assert run(FIT)[0] == 130
    assert sorted(contents(tmp_path / "out")) == ["fit.zibayes", "summary.csv"]
    assert run(CONSTANT)[0] == 0


def test_a_file_that_comes_during_the_fit_is_kept_and_so_is_the_fit(run, tmp_path, monkeypatch):
    def mle(self, usual=zb.ZIB.mle):
        (tmp_path / "out").mkdir()
        (tmp_path / "out/band.png").write_text("mine")
        return usual(self)

    monkeypatch.setattr(zb.ZIB, "mle", mle)
    status, out, _ = run(CONSTANT)
    (saved,) = tmp_path.glob("out/*/fit.zibayes")
    assert status == 0 and saved.parent.name in out and (tmp_path / "out/band.png").read_text() == "mine"


def test_a_read_only_folder_is_refused_before_the_fit(run, tmp_path, monkeypatch):
    (folder := tmp_path / "out").mkdir()
    access = os.access  # root may write anywhere, so the mode of the folder would not do
    monkeypatch.setattr(os, "access", lambda path, mode: path != folder and access(path, mode))
    monkeypatch.setattr(zb.ZIB, "mle", lambda self: pytest.fail("fitted"))
    status, _, err = run(FIT)
    assert status == 1 and "Cannot write in out: Permission denied" in err


def test_a_tilde_is_the_home_folder(run, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    assert run(f"{CONSTANT} --out=~/x")[0] == 0
    assert (tmp_path / "home/x/summary.csv").is_file() and not (tmp_path / "~").exists()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--out data.csv/inner", "is no folder"),
        pytest.param(f"--out {'a' * 300}", "name too long. Choose another folder", id="long name"),
        pytest.param(f"--out out/{'a' * 300}", "name too long. Choose another folder", id="long inner name"),
        ("--bootstrap 1", "--bootstrap must be a whole number"),
        ("--method map --profile", "--profile is for --method mle"),
        ("--seed -1", "--seed must be a whole number"),
        ("--method sample --target-accept 2", "--target-accept must lie"),
        ("--quantity odds", "quantity must be one of"),
        ("--band q", "--band names 'q'"),
    ],
)
def test_flags_are_checked_before_the_work(run, tmp_path, monkeypatch, flags, message):
    monkeypatch.setattr(zb.ZIB, "mle", lambda self: pytest.fail("fitted"))
    assert message in run(f"{FIT} {flags}")[2]
    assert not (tmp_path / "out").exists()


@pytest.mark.filterwarnings("default::zibayes.DataWarning")
def test_reading_flags_and_a_warning_from_reading_in_the_report(run, tmp_path):
    rows = "".join(f"{k % 4}\t{k % 7 if k else -999}\t0{1 + k % 9}/03/2024\n" for k in range(30))
    (tmp_path / "tabs.txt").write_text(f"a\tb\tc\ny\tx\tday\n{rows}")
    line = r"fit tabs.txt --model zip --zero none --formula 'y ~ 1' --separator '\t' --skip-rows 1 --out out"
    status, _, err = run(line)
    assert status == 0 and "day_first=True or day_first=False" in err
    assert "pass missing=[-999]" in run(f"{line} --day-first")[2]
    assert "pass missing=[-999]" in (tmp_path / "out/report.html").read_text("utf-8")
    assert run(f"{line} --no-day-first --missing -999 -888")[::2] == (0, "")
    assert "missing names 'q'" in run(f"{line} --day-first --missing x=-999,-888 q=1")[2]
