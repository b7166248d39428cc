"""Install a wheel, and the last commit by its git URL, and use each away from the checkout."""

import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]


def run(*command: str | Path, folder: Path) -> str:
    return subprocess.check_output(command, cwd=folder, text=True)


def try_install(requirement: str | Path, folder: Path) -> None:
    """In a new environment: the README's model, and an SMPS problem with its report."""
    run(sys.executable, "-m", "venv", "--clear", "venv", folder=folder)
    programs = folder / "venv" / ("Scripts" if sys.platform == "win32" else "bin")
    run(programs / "python", "-m", "pip", "install", "--quiet", requirement, folder=folder)
    model = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)[0]
    for command in (
        (programs / "python", "-c", model),
        (programs / "pyomo-tsp", "solve", "bakery", "--report", "report.html"),
    ):
        print(printed := run(*command, folder=folder))
        if not re.search(r"^status +optimal$", printed, re.M):
            raise SystemExit(f"{requirement} did not prove an optimum.")


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        shutil.copytree(ROOT / "models" / "bakery", folder / "bakery")
        # From a clone, so that no build folder is left in the checkout.
        run("git", "clone", "--quiet", ROOT, "clone", folder=folder)
        run(sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", "./clone", folder=folder)
        for requirement in (next(folder.glob("*.whl")), f"git+{ROOT.as_uri()}"):
            print(f"Installing {requirement}", flush=True)
            try_install(requirement, folder)


if __name__ == "__main__":
    main()
