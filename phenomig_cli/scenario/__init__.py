"""Text to a frozen, validated scenario. Knows nothing of the solvers."""

from phenomig_cli.scenario.loader import load_file, load_text, with_settings
from phenomig_cli.scenario.schema import Scenario

__all__ = ["Scenario", "load_file", "load_text", "with_settings"]
