"""The command line's cache of compiled programs."""

import os
import subprocess
import sys
import warnings
from pathlib import Path

import pytest

from ottojax.cli import cache


@pytest.fixture
def home(tmp_path, monkeypatch):
    """The cache's folder, for a user who has chosen no setting."""
    for name in list(os.environ):
        if "CACHE" in name and name.startswith(("JAX_", "OTTOJAX_")):
            monkeypatch.delenv(name)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return tmp_path / "ottojax"


def run(*options, umask=-1):
    command = [sys.executable, "-m", "ottojax", *options, "optimize", "always-on", "--s", "2", "--json"]
    done = subprocess.run(command, capture_output=True, text=True, check=True, umask=umask)
    assert not done.stderr
    assert '"time": 1.40528473456935' in done.stdout  # 1 + 4/π²


@pytest.mark.slow
def test_a_second_run_loads_what_is_whole_and_replaces_what_is_not(home):
    run()
    entries = sorted(home.glob("*/*-cache"))
    (damaged,) = home.glob("*/jit_optimize-*-cache")
    whole = [path for path in entries if path != damaged]
    damaged.write_bytes(b"half")
    written = [path.stat().st_mtime_ns for path in whole]
    run()
    assert sorted(home.glob("*/*-cache")) == entries
    assert damaged.stat().st_size > 100
    assert whole
    assert [path.stat().st_mtime_ns for path in whole] == written


@pytest.mark.slow
def test_a_folder_that_cannot_be_made_is_passed_over_in_silence(home):
    home.write_text("a file")
    run()
    assert home.read_text() == "a file"


def test_the_flag_and_the_variable_switch_it_off(home, cli, monkeypatch):
    uses = []
    monkeypatch.setattr(
        "ottojax.cli.app.keeping_programs", lambda: uses.append(1) or warnings.catch_warnings()
    )
    cli("optimize", "--help")
    cli("--no-cache", "optimize", "--help")
    monkeypatch.setenv("OTTOJAX_NO_CACHE", "1")
    cli("optimize", "--help")
    assert uses == [1]


def settings(monkeypatch):
    """The environment that a command would import JAX in."""
    before = dict(os.environ)
    with monkeypatch.context() as patch:
        patch.delitem(sys.modules, "jax")
        with cache.keeping_programs():
            found = dict(os.environ.items() - before.items())
    assert dict(os.environ) == before
    return found


def test_the_settings_last_for_one_command_and_make_no_folder(home, monkeypatch):
    monkeypatch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "5")
    found = settings(monkeypatch)
    assert Path(found["JAX_COMPILATION_CACHE_DIR"]).parent == home
    assert "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in found
    assert not home.exists()


@pytest.mark.parametrize(("name", "value"), [("DIR", "mine"), ("MAX_SIZE", "0")])
def test_the_users_own_choice_is_left_alone(home, monkeypatch, name, value):
    monkeypatch.setenv(f"JAX_COMPILATION_CACHE_{name}", value)
    assert settings(monkeypatch) == {}


with_permissions = pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such permissions")


@with_permissions
def test_a_folder_that_anyone_can_write_to_is_not_used(home, monkeypatch):
    home.mkdir()
    home.chmod(0o777)
    assert settings(monkeypatch) == {}


@with_permissions
def test_the_folder_is_private_whatever_the_umask(home):
    run(umask=0o002)
    (program,) = home.glob("*/jit_optimize-*-cache")
    assert [path.stat().st_mode & 0o777 for path in (home, program.parent)] == [0o700, 0o700]


@with_permissions
def test_a_folder_that_the_group_could_write_to_is_closed_and_its_programs_are_dropped(home, monkeypatch):
    entries = Path(settings(monkeypatch)["JAX_COMPILATION_CACHE_DIR"])
    entries.mkdir(parents=True)
    for name in ("planted-cache", "notes"):
        (entries / name).touch()
    for path in (home, entries):
        path.chmod(0o775)
    assert settings(monkeypatch)["JAX_COMPILATION_CACHE_DIR"] == str(entries)
    assert [path.stat().st_mode & 0o777 for path in (home, entries)] == [0o700, 0o700]
    assert os.listdir(entries) == ["notes"]


@with_permissions
def test_a_link_in_place_of_the_programs_is_not_followed(home, tmp_path, monkeypatch):
    entries = Path(settings(monkeypatch)["JAX_COMPILATION_CACHE_DIR"])
    home.mkdir()
    entries.symlink_to(tmp_path)
    assert settings(monkeypatch) == {}


def test_a_command_ends_by_removing_the_oldest_entries(home, monkeypatch):
    (home / "cpu").mkdir(parents=True)
    for name, used in {"a-cache": 3, "b-cache": 1, "c-cache": 2, "notes": 0}.items():
        (home / "cpu" / name).write_bytes(bytes(10_000))
        os.utime(home / "cpu" / name, (used, 0))
    monkeypatch.setenv("JAX_COMPILATION_CACHE_MAX_SIZE", "25000")
    jax = sys.modules["jax"]
    monkeypatch.delitem(sys.modules, "jax")
    with cache.keeping_programs():
        sys.modules["jax"] = jax
    assert sorted(path.name for path in home.glob("*/*")) == ["a-cache", "c-cache", "notes"]


@pytest.mark.parametrize(
    ("platform", "expected"), [("linux", ".cache"), ("darwin", "Library/Caches"), ("win32", "AppData/Local")]
)
def test_each_platform_has_its_folder(platform, expected, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", "not/absolute")
    monkeypatch.delenv("LOCALAPPDATA", raising=False)
    monkeypatch.setattr(sys, "platform", platform)
    assert cache.folder() == Path.home() / expected / "ottojax"
