"""The agreement: the one file that all parties share. It names them, their certificates and their boundaries."""

import os
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from opfdist.errors import InputError, suggest
from opfdist.federation.parties.keys import Certificate, PrivateKey
from opfdist.federation.parties.messages import Boundary
from opfdist.formats.text import read_toml
from opfdist.grid.study import keys
from opfdist.words import listed

VERSION = 1
_KEYS = ("version", "model", "horizon", "coordinator", "party", "boundary")
_MODEL = keys.Rule('"ac" or "dc"', lambda value: value in ("ac", "dc"))
_COUNT = keys.Rule("a whole number above 0", lambda value: keys.is_whole(value) and value > 0)
_HOST_AND_PORT = re.compile(
    r"(?!(?:unix|unix-abstract|vsock):)(?:[A-Za-z0-9][\w.-]*|\[[0-9A-Fa-f:.]+\]):(\d{1,5})", re.A
)


def is_address(value: Any) -> bool:
    found = _HOST_AND_PORT.fullmatch(value) if isinstance(value, str) else None
    return found is not None and 0 < int(found[1]) < 2**16


@dataclass(frozen=True)
class _Coordinator:
    address: str = keys.key(keys.Rule('a host and a port, such as "hub.example.org:50551"', is_address))
    certificate: str = keys.key(keys.TEXT)


@dataclass(frozen=True)
class _Party:
    name: str = keys.key(keys.NAME)
    certificate: str = keys.key(keys.TEXT)


@dataclass(frozen=True)
class FederationAgreement:
    path: Path
    model: str
    horizon: int | None
    address: str
    coordinator: Certificate
    parties: Mapping[str, Certificate]  # the first one holds the angle, and sets the times
    boundaries: Sequence[Boundary]

    @property
    def first(self) -> str:
        return next(iter(self.parties))

    def boundaries_of(self, party: str) -> list[Boundary]:
        return [boundary for boundary in self.boundaries if party in boundary.between]

    def joined(self, parties: Collection[str]) -> set[str]:
        """Return those of some parties that reach the first one through each other."""
        reached = {self.first} & set(parties)
        pairs = [set(boundary.between) for boundary in self.boundaries if set(boundary.between) <= set(parties)]
        while more := [pair for pair in pairs if len(pair & reached) == 1]:
            reached = reached.union(*more)
        return reached

    def terms(self) -> dict[str, Any]:
        """Return all that the copies must have in common. Paths, comments and the address may differ."""
        terms: dict[str, Any] = {"model": self.model, "horizon": self.horizon}
        for place, (name, certificate) in enumerate(self.parties.items()):
            terms[f"party {name}"] = [place, certificate.fingerprint]
        for place, boundary in enumerate(self.boundaries):
            terms[f"boundary {boundary.name}"] = [place, asdict(boundary) | {"between": list(boundary.between)}]
        return terms

    def party_with(self, key: PrivateKey) -> str:
        for name, certificate in self.parties.items():
            if key.fits(certificate):
                return name
        whose = "the coordinator's key" if key.fits(self.coordinator) else "not the key of any party"
        raise InputError(f"{key.path}: this is {whose} in {self.path}. Its parties are {listed(list(self.parties))}.")

    def require_coordinator(self, key: PrivateKey) -> None:
        if not key.fits(self.coordinator):
            raise InputError(
                f"{key.path}: this is not the key of the coordinator's certificate, {self.coordinator.path}."
            )


def read_agreement(path: Path) -> FederationAgreement:
    """Return the agreement in a file, once its certificates are found valid. Paths start from the file's folder."""
    return read_toml(path, _agreement)


def _agreement(given: dict[str, Any], path: Path) -> FederationAgreement:
    if not keys.is_whole(version := given.get("version", VERSION)) or version != VERSION:
        raise InputError(f"the agreement has version {keys.shown(version)}, but this opfdist reads version {VERSION}.")
    for name in given.keys() & {"reserve", "couple"}:
        raise InputError(f"{name} is not possible across parties.")
    keys.refuse_unknown(given, _KEYS, "at the top")
    model, horizon = given.get("model", "ac"), given.get("horizon")
    keys.require(_MODEL, "model", model, "at the top")
    keys.require(_COUNT, "horizon", 1 if horizon is None else horizon, "at the top")
    coordinator = keys.make_entry(_Coordinator, given.get("coordinator", {}), "[coordinator]")
    parties, boundaries = _entries(_Party, given, "party"), _entries(Boundary, given, "boundary")
    if len(parties) < 2:
        raise InputError("a federation needs two parties or more. Each begins with [[party]].")

    owners: dict[str, str] = {}

    def certificate(owner: str, file: str) -> Certificate:
        found = Certificate.read(path.parent / os.path.expanduser(file.replace("\\", "/")))
        if lapse := found.lapse():
            raise InputError(f"the certificate of {owner}, {found.path}, {lapse}")
        if (other := owners.setdefault(found.fingerprint, owner)) != owner:
            raise InputError(f"{other} and {owner} have the same certificate. Each needs its own.")
        return found

    names = [party.name for party in parties]
    agreement = FederationAgreement(
        path,
        model,
        horizon,
        coordinator.address,
        certificate("the coordinator", coordinator.certificate),
        {party.name: certificate(party.name, party.certificate) for party in parties},
        [_checked(boundary, names) for boundary in boundaries],
    )
    joined = agreement.joined(names)
    if apart := [name for name in names if name not in joined]:
        raise InputError(f"no chain of boundaries joins {listed(apart)} to {names[0]}. Add a [[boundary]].")
    return agreement


def _entries(kind: Any, given: dict[str, Any], table: str) -> list[Any]:
    rows = given.get(table, [])
    entries: dict[str, Any] = {}
    for number, row in enumerate(rows if isinstance(rows, list) else [rows], 1):
        entry = keys.make_entry(kind, row, f"{table} {number}")
        if entries.setdefault(entry.name, entry) is not entry:
            raise InputError(f"{table} {number}: the name {entry.name!r} is taken by an earlier {table}.")
    return list(entries.values())


def _checked(boundary: Boundary, parties: list[str]) -> Boundary:
    place = f"boundary {boundary.name}"
    for name in boundary.between:
        if name not in parties:
            raise InputError(f"{place}: between names {keys.shown(name)}, which is no party.{suggest(name, parties)}")
    for (lower, upper), power, unit in zip(boundary.limits, "pq", ("mw", "mvar"), strict=True):
        if lower > upper:
            raise InputError(f"{place}: {power}_min_{unit} is above {power}_max_{unit}.")
        held = getattr(boundary, f"held_{unit}")
        if held is not None and not lower <= held <= upper:
            raise InputError(f"{place}: held_{unit} lies outside the agreed limits.")
    return replace(boundary, between=tuple(boundary.between))
