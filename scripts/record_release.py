"""Record what the installed ottojax offers and stores, for tests/test_releases.py to hold later ones to.

Usage, once for each release, in its checkout: python scripts/record_release.py

First put into tests/releases/VERSION/ a device file for any syntax that the release adds, and a functions.py
whose SWEEPS gives, for each output's name, a function and the other arguments of `sweep`.
"""

import contextlib
import dataclasses
import inspect
import io
import json
import pkgutil
import re
import runpy
import shlex
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import typer

import ottojax as oj
import ottojax.cli
from ottojax.cli.app import app

RELEASES = Path(__file__).resolve().parents[1] / "tests" / "releases"
SWEEP = {"engine": "four-stroke", "s": [0.0, 0.1, 7.0], "kappa": [0.3, 1.0], "derivatives": True}
SWEEP_FILES = ("sweep.zarr", "sweep.nc", "sweep.csv")
JSON_COMMANDS = (
    *(f"optimize {name} --s 1 --kappa 0.5 --sensitivity" for name in oj.engines.NAMES),
    "compare engine.toml --vary drive.rabi=1kHz:1MHz:2",
    "simulate always-on engine.toml",
)


def resolve(path: str) -> Any:
    """What a dotted path names, as an import or as attributes of the package."""
    found: Any = oj
    parts = path.split(".")
    for depth, name in enumerate(parts[1:], 2):
        found = (
            getattr(found, name) if hasattr(found, name) else pkgutil.resolve_name(".".join(parts[:depth]))
        )
    return found


def members(module: Any) -> list[str]:
    """A module's `__all__`, or else the public functions, classes and constants that it defines."""
    if hasattr(module, "__all__"):
        return list(module.__all__)
    source = inspect.getsource(module)
    return re.findall(r"^(?:def |class |(?=[A-Z_]+ = ))([A-Za-z]\w*)", source, re.MULTILINE)


def public_paths() -> list[str]:
    """Every path that the README and the manual show, and the members of those that are modules."""
    root = Path(oj.__file__).parents[1]
    text = "\n".join(page.read_text("utf-8") for page in [root / "README.md", *root.glob("docs/**/*.md")])
    paths = {f"ottojax{tail}" for tail in re.findall(r"(?<![\w/.])(?:oj|ottojax)((?:\.\w+)+)", text)}
    for module, names in re.findall(r"^from (ottojax[\w.]*) import (.+)", text, re.MULTILINE):
        paths.discard(module)
        paths |= {f"{module}.{name.strip()}" for name in names.split(",")}
    paths = {path for path in paths if "toy_engine" not in path}  # the engine that the manual adds
    paths |= {f"ottojax.{name}" for name in [*oj.__all__, "__version__"]}
    unlisted = set(re.findall(r"::: (\S+)\s+options: {members: false}", text))
    for path in [path for path in paths - unlisted if inspect.ismodule(resolve(path))]:
        paths |= {f"{path}.{name}" for name in members(resolve(path))}
    return sorted(paths)


def parameters(function: Any) -> list[str]:
    """Each as `kind name`, followed by ` = default` if it has one."""
    return [
        f"{p.kind.name.lower()} {p.name}" + ("" if p.default is p.empty else f" = {p.default!r}")
        for p in inspect.signature(function).parameters.values()
    ]


def describe(value: Any, within: tuple[type, ...] = ()) -> dict[str, Any]:
    """What a program may rely on in a module, class, function or constant.

    A method may return a class that it is `within`, which is not described again.
    """
    if inspect.ismodule(value):
        return {"module": True}
    if not callable(value) or (inspect.isclass(value) and issubclass(value, Warning)):  # it has no signature
        return {}
    found: dict[str, Any] = {"parameters": parameters(value)}
    if inspect.isclass(value):
        fields = (
            [field.name for field in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
        )
        if issubclass(value, tuple):
            found["tuple"] = " ".join(value._fields)  # type: ignore[attr-defined]
        inherited = dir(tuple if issubclass(value, tuple) else object)
        names = [name for name in [*fields, *dir(value)] if name[0] != "_" and name not in inherited]
        found["attributes"] = {
            name: describe(member, (*within, value))
            if inspect.isfunction(member := getattr(value, name, None))
            else {}
            for name in names
        }
        return found
    result = inspect.signature(value).return_annotation
    if isinstance(result, str):
        # The class may be imported for type checkers alone, so look in all of the package.
        loaded = [module for name, module in sys.modules.items() if name.startswith("ottojax.")]
        result = next((vars(module)[result] for module in loaded if result in vars(module)), None)
    if inspect.isclass(result) and result.__module__.startswith("ottojax.") and result not in within:
        found["returns"] = describe(result, within)
    return found


def command_line() -> dict[str, Any]:
    """For each command, its arguments in order, and its options by flag."""
    root: Any = typer.main.get_command(app)
    found = {}
    for name, command in {"ottojax": root, **root.commands}.items():
        listed, flags = [], {}
        for p in command.params:
            default = "" if p.required else f" = {p.default!r}"
            if p.param_type_name == "argument":
                listed.append(f"positional_only {p.name}{default}")
                continue
            for flag in [*p.opts, *p.secondary_opts]:
                listed.append(f"keyword_only {flag}{default}")
                flags[flag] = "switch" if p.is_flag else "repeated" if p.multiple else "value"
        found[name] = {"parameters": listed, "flags": flags}
    return found


def printed_json(command: str) -> Any:
    """What a command prints with --json."""
    with (
        mock.patch.object(sys, "argv", ["ottojax", *shlex.split(command), "--json"]),
        contextlib.redirect_stdout(io.StringIO()) as output,
    ):
        try:
            ottojax.cli.main()
        except SystemExit as stop:
            if stop.code:
                raise RuntimeError(f"`ottojax {command}` ended with status {stop.code}") from None
    return json.loads(output.getvalue())


def json_keys(value: Any, path: str = "") -> Iterator[str]:
    """The path and the type of every value. A null may become anything, so it has no type."""
    if isinstance(value, dict):
        for key, item in value.items():
            yield f"{path}/{key}"
            yield from json_keys(item, f"{path}/{key}")
    elif isinstance(value, list):
        for item in value:
            yield from json_keys(item, f"{path}[]")
    elif value is not None:
        yield f"{path}: {'number' if type(value) in (int, float) else type(value).__name__}"


def function_sweeps(folder: Path) -> dict[str, tuple[Callable[..., Any], dict[str, Any]]]:
    """The sweeps of functions that a release stores, as a user of that release wrote them."""
    path = folder / "functions.py"
    return runpy.run_path(str(path))["SWEEPS"] if path.exists() else {}


def main() -> None:
    folder = RELEASES / oj.__version__
    if (folder / "record.json").exists():
        sys.exit(f"{folder.name} is recorded already, and a record never changes. Raise the version first.")
    folder.mkdir(exist_ok=True)
    with contextlib.chdir(folder):
        if not Path("engine.toml").exists():
            Path("engine.toml").write_text(oj.lab.example("superconducting"), "utf-8")
        for name in SWEEP_FILES:
            oj.sweep(**SWEEP, out=name)  # type: ignore[arg-type]
        for name, (function, arguments) in function_sweeps(folder).items():
            oj.sweep(function, **arguments, out=name)
        devices = sorted(path.name for path in Path().glob("*.toml"))
        printed = {line: printed_json(line) for line in [*JSON_COMMANDS, *(f"compare {d}" for d in devices)]}
        record = {
            "sweep": SWEEP,
            "devices": {name: printed[f"compare {name}"]["device"] for name in devices},
            "names": {path: describe(resolve(path)) for path in public_paths()},
            "commands": command_line(),
            "json": {line: sorted(set(json_keys(value))) for line, value in printed.items()},
        }
        # A line for each entry keeps the file short and searchable.
        parts = (
            f'"{part}": {{\n' + ",\n".join(f' "{k}": {json.dumps(v)}' for k, v in entries.items()) + "\n}"
            for part, entries in record.items()
        )
        Path("record.json").write_text("{\n" + ",\n".join(parts) + "\n}\n", "utf-8")


if __name__ == "__main__":
    main()
