"""The limits that keep a case file from taking unbounded time or memory.

The 82,000-bus case_SyntheticUSA has 22 MiB, with 2.2 million entries in its largest matrix.
"""

MAX_DEPTH = 32  # brackets, blocks and structs inside each other
MAX_ENTRIES = 20_000_000  # in one array
MAX_WORK = 80_000_000  # array entries read, computed or copied in all
MAX_COST_ENTRIES = 5_000_000  # in one cost matrix, where each becomes a Python object
MAX_LOADED_CASES = 16  # that a file loads, itself or through others
MAX_NAME_LENGTH = 256  # of a bus or an element; longer names are cut
MAX_TOKENS = 500_000  # outside rows of plain numbers and lists of names


class Refusal(Exception):
    """Why a case file cannot be read. The reader adds the file and the place."""


class Budget:
    """Counts array entries before they are allocated."""

    def __init__(self) -> None:
        self._spent = 0

    def spend(self, entries: float) -> None:
        """Allow one array of this many entries, or refuse it."""
        if not entries <= MAX_ENTRIES:
            raise Refusal(f"an array of {entries:.3g} entries is beyond the limit of {MAX_ENTRIES:,}")
        self._spent += int(entries)
        if self._spent > MAX_WORK:
            raise Refusal(f"the file works on more than the limit of {MAX_WORK:,} array entries in all")


def check_depth(depth: int) -> None:
    """Refuse nesting beyond the limit."""
    if depth > MAX_DEPTH:
        raise Refusal(f"the nesting is deeper than the limit of {MAX_DEPTH} levels")
