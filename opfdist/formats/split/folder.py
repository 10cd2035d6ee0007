"""Writes and reads the manifest and the region files. All files of one split carry the same random id."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from opfdist.arrays import Array
from opfdist.errors import InputError
from opfdist.formats.folder import FolderKind, is_unedited
from opfdist.formats.inputs import reading_own_output
from opfdist.formats.split.documents import decode_table, encode_table, open_document, typed, write_document
from opfdist.formats.tables.excel.paths import asks_for_workbook
from opfdist.formats.tables.output import write_table
from opfdist.grid.grid import COLUMNS, Grid
from opfdist.grid.split.pieces import BUS_COLUMNS, NODE_COLUMNS, Piece, join
from opfdist.grid.study.members import Agreement

MANIFEST = "manifest.json"
TIMES = "times.csv"
SCENARIOS = "scenarios.csv"
WEIGHED_FORMS = ("ac", "dc")  # those whose row weights the manifest lists
_BESIDE = {
    "profile": "{}.csv",
    "ramps": "{}.ramps.csv",
    "schedule": "{}.schedule.csv",
    "controls": "{}.controls.csv",
    "scenarios": "{}.scenarios.csv",
}  # by the stem of the region's file

_TABLES = COLUMNS | {"bus": BUS_COLUMNS}
_LINK_COLUMNS = {"element": "", "id": 0, "from_region": "", "to_region": ""}


@dataclass(frozen=True)
class RegionFile:
    """Where a region's file may be, and what it must say of itself."""

    label: int | str
    split: str
    links: tuple[int, ...]
    places: tuple[str, ...]  # the first that exists counts; a relative one starts from the reader's working folder

    def find(self) -> Path:
        for place in self.places:
            if os.path.exists(place):
                return Path(place)
        looked = " and ".join(dict.fromkeys(map(os.path.abspath, self.places)))
        raise InputError(
            f"The file of region {self.label} is missing: this process looked for {looked}. "
            "If it is on a Dask worker, give the cluster and pin the region to that worker."
        )

    def read(self) -> Piece:
        path = self.find()
        with open_document(path, "region file") as content:
            if content["split"] != self.split:
                raise InputError(
                    f"{path}: this file is from a different split ({content['split']}) than the manifest "
                    f"({self.split}). Use only the files that one run of `opfdist split` wrote."
                )
            if content["region"] != self.label:
                raise InputError(f"{path}: this is the file of region {content['region']}, not of {self.label}.")
            piece = Piece(
                self.label,
                float(typed(content, "base_mva", int, float)),
                {name: decode_table(content, name, columns) for name, columns in _TABLES.items()},
                {int(bus): typed(content["fused"], bus, int) for bus in content["fused"]},
                decode_table(content, "boundary", NODE_COLUMNS),
                typed(content, "keep_results", bool),
                dict.fromkeys(typed(content, "beside", list) if "beside" in content else ()),
                tuple(map(_decoded_agreement, typed(content, "agreements", list) if "agreements" in content else ())),
            )
            _check_boundary(piece, self.links)
        return piece


def _encoded_agreement(agreed: Agreement) -> dict[str, Any]:
    return {name: value for name, value in vars(agreed).items() if value not in (-np.inf, np.inf)}


def _decoded_agreement(given: dict[str, Any]) -> Agreement:
    bounds = {name: float(typed(given, name, int, float)) for name in given if name not in ("branches", "is_total")}
    return Agreement(tuple(typed(given, "branches", list)), typed(given, "is_total", bool), **bounds)


def _check_boundary(piece: Piece, links: tuple[int, ...]) -> None:
    for agreed in piece.agreements:
        if not set(agreed.branches) <= set(piece.tables["branch"].index) or not agreed.branches:
            raise ValueError(f"an agreement names the branches {agreed.branches}, which the region does not have")
    nodes = piece.nodes
    if tuple(nodes["link"][nodes["link"] >= 0]) != links:
        raise ValueError("its boundary does not have the links that the manifest gives the region")
    for node, element, number, is_from in zip(
        nodes.index, nodes["element"], nodes["id"], nodes["is_from"], strict=True
    ):
        table = piece.tables[element]
        if number not in table.index or table.at[number, "to_bus" if is_from else "from_bus"] != node:
            raise ValueError(f"{element} {number} does not end at its boundary node {node}")


@dataclass(frozen=True, eq=False)
class Manifest:
    """The coupling alone: the regions, the ties and DC lines that link them, and each model's row weights."""

    case: str
    split: str
    files: dict[int | str, str]  # by region
    links: pd.DataFrame
    weights: dict[str, Array]
    has_times: bool = False
    has_scenarios: bool = False

    def region_files(self, folder: str | os.PathLike[str]) -> list[RegionFile]:
        """A file is in the folder, or on another machine at the path as typed, or in the worker's working folder."""
        links: dict[str, list[int]] = {str(label): [] for label in self.files}
        for link, ends in enumerate(zip(self.links["from_region"], self.links["to_region"], strict=True)):
            for end in ends:
                links[end].append(link)
        folders = (os.path.abspath(folder), os.fspath(folder), "")
        return [
            RegionFile(label, self.split, tuple(links[str(label)]), tuple(os.path.join(at, name) for at in folders))
            for label, name in self.files.items()
        ]


def is_split(folder: str | os.PathLike[str]) -> bool:
    return os.path.isfile(os.path.join(folder, MANIFEST))


def own_times(folder: str | os.PathLike[str]) -> Path | None:
    """Return the file with the times of the profile that the case was split with, if there was one."""
    return Path(folder, TIMES) if read_manifest(folder).has_times else None


def own_scenarios(folder: str | os.PathLike[str]) -> Path | None:
    """Return the file with the names and probabilities of the scenarios that the case was split with, if any."""
    return Path(folder, SCENARIOS) if read_manifest(folder).has_scenarios else None


def find_beside(piece: Piece, path: Path, kind: str) -> Path | None:
    """Return the region's own table of this kind, if it has one."""
    found = path.with_name(_BESIDE[kind].format(path.stem))
    if not found.exists() and kind in piece.beside:
        raise InputError(f"{found} is missing. {path.name} lists its {kind} under 'beside', so they must lie together.")
    return found if found.exists() else None


def file_names(labels: Sequence[int | str]) -> dict[int | str, str]:
    """Return a file name for each region that is safe and distinct on every system."""
    names: dict[int | str, str] = {}
    taken: set[str] = set()
    for label in labels:
        stem = "region-" + re.sub(r"[^A-Za-z0-9_-]", "_", str(label))[:60]
        while stem.lower() in taken:
            stem += f"-{len(names) + 1}"
        taken.add(stem.lower())
        names[label] = f"{stem}.json"
    return names


def write_folder(folder: Path, manifest: Manifest, pieces: Iterable[Piece], shared: Mapping[str, pd.DataFrame]) -> None:
    """Replace the split that the folder holds, if any. `shared` has the coordinator's tables, by their files' names."""
    if asks_for_workbook(folder):
        raise InputError(f"{folder}: a split is a folder with a file for each owner, so it cannot be one workbook.")
    if is_split(folder):
        with reading_own_output():
            read_manifest(folder)  # another program's file of that name is refused, not replaced
    with FolderKind("split", (MANIFEST,), _earlier_split).replacing(folder) as draft:
        _write_files(draft, manifest, pieces)
        for name, table in shared.items():
            write_table(table, draft / name)


def _earlier_split(folder: Path) -> dict[str, bool]:
    """Region files that the manifest does not list, and all tables, are set aside like edits."""
    found, listed = {}, []
    if is_split(folder):
        with open_document(folder / MANIFEST, "manifest") as content:
            found[MANIFEST], listed = is_unedited(content), content["files"]
    tables = [form.format(Path(name).stem) for name in listed for form in ("{}-results", *_BESIDE.values())]
    for path in sorted(folder.iterdir()):
        if path.name in (*listed, *tables) or (listed and path.name in (TIMES, SCENARIOS)):
            found[path.name] = False
        if path.match("region-*.json"):
            with suppress(InputError), open_document(path, "region file") as content:
                found[path.name] = path.name in listed and is_unedited(content)
    return found


def _write_files(folder: Path, manifest: Manifest, pieces: Iterable[Piece]) -> None:
    for piece in pieces:
        head: dict[str, Any] = {"split": manifest.split, "region": piece.label, "keep_results": piece.keep_results}
        head |= {"beside": list(piece.beside)} if piece.beside else {}
        for kind, table in piece.beside.items():
            write_table(pd.DataFrame(table), folder / _BESIDE[kind].format(Path(manifest.files[piece.label]).stem))
        content = {
            "base_mva": float(piece.base_mva),
            **{name: encode_table(piece.tables[name], columns) for name, columns in _TABLES.items()},
            "fused": {str(bus): int(row) for bus, row in piece.fused.items()},
            "boundary": encode_table(piece.nodes, NODE_COLUMNS),
            **({"agreements": list(map(_encoded_agreement, piece.agreements))} if piece.agreements else {}),
        }
        write_document(folder / manifest.files[piece.label], "region file", head | content)
    coupling = {
        "regions": list(manifest.files),
        "files": list(manifest.files.values()),
        "links": encode_table(manifest.links, _LINK_COLUMNS),
        "weights": {model: weights.tolist() for model, weights in manifest.weights.items()},
        **({"times": TIMES} if manifest.has_times else {}),
        **({"scenarios": SCENARIOS} if manifest.has_scenarios else {}),
    }
    write_document(folder / MANIFEST, "manifest", {"split": manifest.split, "case": manifest.case, **coupling})


def read_manifest(folder: str | os.PathLike[str]) -> Manifest:
    with open_document(Path(folder, MANIFEST), "manifest") as content:
        labels, names = typed(content, "regions", list), typed(content, "files", list)
        if not all(type(label) in (int, str) for label in labels) or not all(isinstance(name, str) for name in names):
            raise ValueError("regions must be numbers or names, and files must be paths")
        if not 0 < len(labels) == len(names) == len(set(map(str, labels))):
            raise ValueError("each region must be listed once, with one file")
        links = decode_table(content, "links", _LINK_COLUMNS)
        if unknown := {*links["from_region"], *links["to_region"]} - set(map(str, labels)):
            raise ValueError(f"a link ends in region {min(unknown)}, which is not listed")
        weights = {model: np.array(typed(content["weights"], model, list), float) for model in WEIGHED_FORMS}
        if not all(row.ndim == 1 and ((row > 0) & np.isfinite(row)).all() for row in weights.values()):
            raise ValueError("the weights must be numbers above 0")
        files = dict(zip(labels, names, strict=True))
        case, split = typed(content, "case", str), typed(content, "split", str)
        return Manifest(case, split, files, links, weights, "times" in content, "scenarios" in content)


def read_whole(folder: str | os.PathLike[str]) -> Grid:
    """Return the uncut grid. This needs every region's file."""
    manifest = read_manifest(folder)
    return join(manifest.case, [file.read() for file in manifest.region_files(folder)])
