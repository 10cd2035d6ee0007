"""Runs a whole federation on this computer: a coordinator and three operators, each in a process of its own.

    python examples/federation/run.py [FOLDER]

The files beside this script are copied to FOLDER, by default out/federation, where the keys and the results go too.
"""

import shutil
import subprocess
import sys
from pathlib import Path

COMMANDS = {
    "hub": "coordinate agreement.toml",
    "tso": "agent agreement.toml transmission.m --at north=3 --at south=5 --profile transmission_day.csv",
    "town": "agent agreement.toml town.json --at north=0 --profile town_day.csv --storage town_storage.csv",
    "valley": "agent agreement.toml valley.raw --at south=1 --profile valley_day.csv --costs valley_costs.csv",
}
OPFDIST = [sys.executable, "-m", "opfdist"]


def lay_out(folder: Path) -> None:
    """Copy the example, and make the keys that are not there yet."""
    shutil.copytree(Path(__file__).parent, folder, dirs_exist_ok=True, ignore=shutil.ignore_patterns("*.py", "__*"))
    for name in COMMANDS:
        if not (folder / f"{name}.key").exists():
            subprocess.run([*OPFDIST, "keys", name], cwd=folder, check=True, stdout=subprocess.DEVNULL)


def arguments(name: str) -> list[str]:
    log = [] if name == "hub" else ["--log", f"{name}.jsonl"]
    return [*COMMANDS[name].split(), "--key", f"{name}.key", "--wait", "2min", "--out", name, *log]


def main(folder: Path) -> int:
    lay_out(folder)
    processes = {}
    try:
        for name in COMMANDS:
            print("$ opfdist", *arguments(name), flush=True)
            processes[name] = subprocess.Popen([*OPFDIST, *arguments(name)], cwd=folder, stdout=subprocess.PIPE)
        answers = [process.communicate()[0] for process in processes.values()]
    finally:
        for process in processes.values():
            process.kill()
    sys.stdout.buffer.write(b"\n" + b"\n".join(answers))
    print(f"\nEach one's tables and report.html are in its own folder in {folder}.")
    return max(abs(process.returncode) for process in processes.values())


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1] if len(sys.argv) > 1 else "out/federation")))
