"""The scenarios that ship with the package."""

import re
from pathlib import Path

from phenomig_cli.common.errors import InputError
from phenomig_cli.common.sources import PACKAGE
from phenomig_cli.readers.text import keyword, suggestion


def example_files() -> dict[str, Path]:
    folder = PACKAGE / "configs" if (PACKAGE / "configs").is_dir() else PACKAGE.parent / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}


def headline(path: Path) -> str:
    """The first sentence of the opening comment."""
    comment = re.match(r"(?:#.*\n)+", path.read_text(encoding="utf-8"))
    return (
        " ".join((comment[0] if comment else "").replace("#", "").split())
        .split(". ")[0]
        .rstrip(".")
    )


def files_of(name: str) -> list[Path]:
    """An example, and then every file that it needs."""
    examples, wanted = example_files(), keyword(Path(name).name.removesuffix(".yaml"))
    files = [path for stem, path in examples.items() if keyword(stem) == wanted]
    if not files:
        raise InputError(
            f"there is no example '{name}'.{suggestion(name, examples)} `phenomig init` lists them."
        )
    for path in files:
        if path.suffix == ".yaml":
            needed = re.findall(r"\b(?:extends|path): ([\w.]+)", path.read_text(encoding="utf-8"))
            files += [path.with_name(other) for other in needed]
    return files
