"""Reads a study from a TOML file."""

import os
from pathlib import Path
from typing import Any

from opfdist.errors import InputError
from opfdist.formats.names import PANDAPOWER_PREFIXES
from opfdist.formats.periods.simbench import asks_for_simbench
from opfdist.formats.text import read_toml
from opfdist.grid.study import keys
from opfdist.grid.study.spec import Study

VERSION = 1
_KEYS = ("transmission", "feeder", "tie", "name", "operator", "profile", "step", "version")
_CASE = keys.Rule("a case's name or file, in quotes", lambda value: isinstance(value, str) and bool(value.strip()))


def read_study(path: Path) -> Study:
    """Return the study in a file. Files that it names are looked for from the file's own folder."""
    return read_toml(path, _study)


def _study(given: dict[str, Any], path: Path) -> Study:
    version = given.get("version", VERSION)
    if not keys.is_whole(version) or version != VERSION:
        raise InputError(f"the study has version {keys.shown(version)}, but this opfdist reads version {VERSION}.")
    keys.refuse_unknown(given, _KEYS, "at the top")
    if "transmission" not in given:
        raise InputError('the key transmission is missing. Begin with a line such as transmission = "case30".')
    keys.require(_CASE, "transmission", given["transmission"], "at the top")
    name = given.get("name", path.stem.strip()[:100] if path.stem.isprintable() else "study")
    timing = {"profile": _located_profile(given.get("profile"), path.parent), "step": given.get("step")}
    study = Study(_located(given["transmission"], path.parent), name, given.get("operator", "transmission"), **timing)
    feeders = given.get("feeder", [])
    for number, feeder in enumerate(feeders if isinstance(feeders, list) else [feeders], 1):
        if not isinstance(feeder, dict):
            raise InputError(f"feeder {number} must be a table that begins with [[feeder]], not {keys.shown(feeder)}.")
        if "case" in feeder:
            keys.require(_CASE, "case", feeder["case"], f"feeder {number}")
            feeder["case"] = _located(feeder["case"], path.parent)
        study.add(feeder | {"profile": _located_profile(feeder.get("profile"), path.parent)})
    ties = given.get("tie", [])
    for tie in ties if isinstance(ties, list) else [ties]:
        study.add_tie_entry(tie)
    return study


def _located_profile(profile: Any, folder: Path) -> Any:
    if not isinstance(profile, str) or not profile or asks_for_simbench(profile):
        return profile
    return os.path.join(folder, os.path.expanduser(profile.replace("\\", "/")))


def _located(case: str, folder: Path) -> str:
    """Return a file's path from the working folder. A standard case's name stays as it is."""
    case = case.strip()
    if case.lower().startswith(PANDAPOWER_PREFIXES):
        return case
    path = os.path.join(folder, os.path.expanduser(case.replace("\\", "/")))
    is_name = Path(case).name == case and not Path(case).suffix
    return case if is_name and not (os.path.exists(path) or os.path.isfile(f"{path}.m")) else path
