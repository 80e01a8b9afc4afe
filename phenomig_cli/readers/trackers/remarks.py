"""Messages about tracks that say which setting would mend things, but not how it is spelled.

`phenomig tracks` spells a setting as a flag, and `phenomig fit` as a key of the scenario.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum, auto

from phenomig_cli.common.errors import InputError


class Setting(Enum):
    LENGTH_SCALE = auto()
    TIME_SCALE = auto()
    Z_SCALE = auto()
    COLUMNS = auto()
    SHEET = auto()
    MAX_STEP = auto()
    MIN_DISPLACEMENT = auto()
    KEEP_APART = auto()  # spelled as a whole request not to pool some files


FLAGS = {each: f"--{each.name.lower().replace('_', '-')}" for each in Setting} | {
    Setting.KEEP_APART: "Set them side by side with --versus"
}
Words = tuple[str | Setting, ...]


def spelled(words: Words, spelling: Mapping[Setting, str]) -> str:
    return "".join(each if isinstance(each, str) else spelling[each] for each in words)


class SettingError(ValueError):
    """A fault in a file's contents that a setting can mend."""

    def __init__(self, *words: str | Setting) -> None:
        super().__init__(spelled(words, FLAGS))
        self.words = words


def words_of(error: ValueError) -> Words:
    return error.words if isinstance(error, SettingError) else (str(error),)


@dataclass(frozen=True)
class Remark:
    """A note, a warning or a refusal, and the file that it is about."""

    words: Words
    file: str = ""

    @classmethod
    def of(cls, error: ValueError, file: str) -> "Remark":
        return cls(words_of(error), file)

    def text(self, spelling: Mapping[Setting, str] = FLAGS) -> str:
        """With the name of the file in front."""
        return f"{self.file}: " * bool(self.file) + spelled(self.words, spelling)


class TrackError(InputError):
    """Files of tracks are refused, with one remark for each fault."""

    def __init__(self, *remarks: Remark) -> None:
        super().__init__(*remarks)
        self.remarks = remarks

    def text(self, spelling: Mapping[Setting, str]) -> str:
        return "\n".join(remark.text(spelling) for remark in self.remarks)

    def __str__(self) -> str:
        return self.text(FLAGS)
