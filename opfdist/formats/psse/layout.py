"""Which sections a RAW file of each version has, and which field stands where.

Sections and fields have the names that RAWX gives them. Fields after the last that we use are not listed.
"""

VERSIONS = range(29, 36)

TITLES = {
    "caseid": "case identification",
    "general": "system-wide",
    "bus": "bus",
    "load": "load",
    "fixshunt": "fixed shunt",
    "generator": "generator",
    "acline": "branch",
    "sysswd": "system switching device",
    "transformer": "transformer",
    "area": "area",
    "twotermdc": "two-terminal DC",
    "vscdc": "VSC DC line",
    "impcor": "impedance correction",
    "ntermdc": "multi-terminal DC",
    "msline": "multi-section line",
    "zone": "zone",
    "iatrans": "inter-area transfer",
    "owner": "owner",
    "facts": "FACTS device",
    "swshunt": "switched shunt",
    "gne": "GNE device",
    "indmach": "induction machine",
    "sub": "substation",
    "subnode": "substation node",
    "subswd": "substation switching device",
    "subterm": "substation terminal",
}


def sections(version: int) -> list[str]:
    """Return the sections from the buses on, in the file's order."""
    middle = "transformer area twotermdc vscdc"
    last = "impcor ntermdc msline zone iatrans owner facts"
    if version <= 30:
        return f"bus load generator acline {middle} swshunt {last}".split()
    if version <= 33:
        return f"bus load fixshunt generator acline {middle} {last} swshunt gne indmach".split()
    return f"bus load fixshunt generator acline sysswd {middle} {last} swshunt gne indmach sub".split()


def optional_sections(version: int) -> tuple[str, ...]:
    """Return the last sections, which a whole file may lack even if it has no final Q."""
    return ("gne", "indmach") if version <= 32 else ("indmach",) if version == 33 else ()


def layout(version: int) -> dict[str, list[list[str]]]:
    """Return for each section the fields of each line of a record."""

    def since(first: int, fields: str, before: str = "") -> str:
        return fields if version >= first else before

    def rates(prefix: str = "") -> str:
        return " ".join(f"{prefix}rate{number}" for number in range(1, 13 if version >= 34 else 4))

    def winding(n: int) -> str:
        control = f"cod{n} cont{n} {since(35, f'node{n}')} rma{n} rmi{n} vma{n} vmi{n} ntp{n} tab{n}"
        return f"windv{n} nomv{n} ang{n} {rates(f'wdg{n}')} {control}"

    def bridge(end: str) -> str:
        own = f"ip nb anmx anmn rc xc ebas tr tap tmx tmn stp ic {since(35, 'nd')} if it id xcap"
        return " ".join(name + end for name in own.split())

    def converter(n: int) -> str:
        own = "ibus type mode dcset acset aloss bloss minloss smax imax pwf maxq minq vsreg"
        return " ".join(f"{name}{n}" for name in own.split())

    owners = "o1 f1 o2 f2 o3 f3 o4 f4"
    blocks = " ".join(f"{since(35, f's{n}')} n{n} b{n}" for n in range(1, 9))
    lines = {
        "caseid": ["ic sbase rev xfrrat nxfrat"],
        "bus": [f"ibus name baskv ide {since(31, 'area zone owner vm va nvhi nvlo', 'gl bl area zone vm va')}"],
        "load": [f"ibus loadid stat area zone pl ql ip iq yp yq {since(34, 'owner scale intrpt dgenp dgenq dgenm')}"],
        "fixshunt": ["ibus shntid stat gl bl"],
        "generator": [
            f"ibus machid pg qg qt qb vs ireg {since(35, 'nreg')} mbase zr zx rt xt gtap stat rmpct pt pb "
            f"{since(35, 'baslod')} {owners} {since(31, 'wmod wpf')}"
        ],
        "acline": [f"ibus jbus ckt rpu xpu bpu {since(34, 'name')} {rates()} gi bi gj bj stat"],
        "sysswd": [f"ibus jbus ckt xpu {rates()} stat nstat met stype name"],
        "transformer": [
            f"ibus jbus kbus ckt cw cz cm mag1 mag2 nmet name stat {since(34, f'{owners} vecgrp zcod')}",
            "r1_2 x1_2 sbase1_2 r2_3 x2_3 sbase2_3 r3_1 x3_1 sbase3_1 vmstar anstar",
            *map(winding, (1, 2, 3)),
        ],
        "area": ["iarea isw pdes"],
        "twotermdc": ["name mdc rdc setvl vschd vcmod rcomp", bridge("r"), bridge("i")],
        "vscdc": ["name mdc rdc", converter(1), converter(2)],
        "impcor": ["itable tap refact imfact"],  # a record for each point, as in RAWX
        "ntermdc": ["name nconv ndcbs ndcln mdc"],
        "facts": [
            "name ibus jbus mode pdes qdes vset shmx trmx vtmn vtmx vsmx imx linx rmpct owner set1 set2 vsref fcreg"
        ],
        "swshunt": [
            f"ibus {since(35, 'shntid')} modsw {since(32, 'adjm stat')} vswhi vswlo swreg {since(35, 'nreg')} "
            f"rmpct rmidnt binit {blocks}"
        ],
        "gne": ["name stat"],
        "indmach": ["ibus imid stat"],
        "subnode": ["isub inode name ibus stat"],
        "subswd": ["isub inode jnode swdid name type stat nstat xpu rate1 rate2 rate3"],
        "subterm": ["isub ibus inode type jbus kbus eqid"],
    }
    return {section: [line.split() for line in lines.get(section, [""])] for section in TITLES}
