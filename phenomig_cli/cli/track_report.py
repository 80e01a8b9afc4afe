"""The statistics of tracks, as the terminal shows them."""

import re
from typing import Any

from phenomig_cli.cli.terminal import Terminal
from phenomig_cli.common.wording import rounded
from phenomig_cli.scenario.biology import Units
from phenomig_cli.tracking.statistics.directions import line_name
from phenomig_cli.tracking.statistics.report import COMPARED, TrackStatistics
from phenomig_cli.tracking.statistics.resampling import BootstrapEstimate

_SIGNIFICANT = 0.05  # p-value, to match the 95% intervals beside it
_LONG_START = 10  # characters


def report(terminal: Terminal, sets: list[TrackStatistics]) -> None:
    for found in sets:
        name = f"{found.name}: " * (len(sets) > 1)
        for note in found.notes:
            terminal.note(note if note.startswith(tuple(found.files)) else name + note)
        for warning in found.warnings:
            terminal.warn(name + warning)
    labels, names = _labels(sets[0].basis.units), _short([each.name for each in sets])
    terminal.wide_table(["with 95% intervals", *names], _main(sets, labels), keys=1)
    if others := sets[1:]:
        rows = [
            [labels[key].split(" (")[0], *(_shown(s.ratios[key]) for s in others)]
            for key in COMPARED
        ]
        _show_table(terminal, [f"as a ratio to {names[0]}", *names[1:]], rows)
    for found, name in zip(sets, names, strict=True):
        _show_parts(terminal, found, name, labels)
    for found in (found for found in sets if found.scenario_lines):
        terminal.show(f"\nFor a scenario like {found.name}:\n{found.scenario_lines}")


def _short(names: list[str]) -> list[str]:
    """Without a long start that they all share, so that a table fits the terminal."""
    differ = next((n for n, own in enumerate(zip(*names, strict=False)) if len(set(own)) > 1), 0)
    cut = len(re.sub(r"[^\W_]*$", "", names[0][:differ]))  # at the start of a word
    return [f"…{name[cut:]}" for name in names] if cut > _LONG_START else names


def _labels(units: Units) -> dict[str, str]:
    speed = units.label(1, -1)
    return {
        "speed": f"speed ({speed})",
        "persistence_time": f"persistence time ({units.time})",
        "diffusivity": f"diffusivity ({units.label(2, -1)})",
        "position_error": f"position error ({units.length})",
        "step_speed": f"mean step speed ({speed})",
        "speed_spread": "spread between cells (of their speed)",
        "turning_angle": "mean turning angle (degrees)",
        "straightness": "straightness",
    }


def _main(sets: list[TrackStatistics], labels: dict[str, str]) -> list[list[str]]:
    units = sets[0].basis.units
    rows = [
        ["tracks", *(f"{s.tracks}, with {s.points} points in {len(s.axes)}D" for s in sets)],
        [f"time between frames ({units.time})", *(f"{s.frame_time:.4g}" for s in sets)],
        *([label, *(_shown(s[key]) for s in sets)] for key, label in labels.items()),
    ]
    for key, label in (
        ("drift", f"drift along {{}} ({units.label(1, -1)})"),
        ("forward_migration_index", "forward migration index, {}"),
    ):
        for axis in sorted({axis for s in sets for axis in s.axes}):
            cells = (_shown(s[key][s.axes.index(axis)]) if axis in s.axes else "-" for s in sets)
            rows.append([label.replace("{}", axis), *cells])
    rows.append(["a preferred direction", *(_verdict(s.direction_p_value, "yes") for s in sets)])
    rows.append(["a preferred axis", *map(_alignment, sets)])
    return rows


def _show_parts(
    terminal: Terminal, found: TrackStatistics, name: str, labels: dict[str, str]
) -> None:
    """The films, the periods if they differ, and the places."""

    def show(title: str, count: str, keys: list[str], parts: dict[str, dict[str, Any]]) -> None:
        rows = [
            [part, str(own[count]), *(_shown(own[key]) for key in keys)]
            for part, own in parts.items()
        ]
        _show_table(terminal, [title, count, *(labels.get(key, key) for key in keys)], rows)

    if len(found.films) > 1:
        films = dict(zip(_short([film["name"] for film in found.films]), found.films, strict=True))
        show(f"films of {name}", "tracks", ["speed", "persistence_time"], films)
    if not found.steady:
        unit = found.basis.units.label(1, -1)
        drifts = [f"drift along {axis} ({unit})" for axis in found.axes]
        terminal.show(f"\nOver time, in {name}:")
        periods = {
            f"{own['start']:.3g} to {own['end']:.3g}": own
            | dict(zip(drifts, own["drift"], strict=True))
            for own in found.over_time
        }
        show(f"time ({found.time_unit})", "steps", ["step_speed", *drifts], periods)
    places = {
        f"on {key}": own for key, own in found.substrates.items() if len(found.substrates) > 1
    }
    places |= {f"in {key}": own for key, own in found.regions.items()}
    show(name, "steps", ["share", "step_speed", "speed"], places)


def _show_table(terminal: Terminal, headers: list[str], rows: list[list[str]]) -> None:
    if rows:
        terminal.show()
        terminal.wide_table(headers, rows, keys=1)


def _shown(estimate: BootstrapEstimate) -> str:
    def short(value: float | None) -> str:
        return "?" if value is None or value != value else f"{rounded(value):z.10g}"

    if estimate.lower is None and estimate.upper is None:
        return short(estimate.value)
    return f"{short(estimate.value)} ({short(estimate.lower)} to {short(estimate.upper)})"


def _alignment(found: TrackStatistics) -> str:
    if len(found.axes) == 1:
        return "-"
    line = line_name(found.alignment_axis, found.basis.source.tracks.axes)
    return _verdict(found.alignment_p_value, f"{line}, by {found.alignment_ratio:.3g} to 1")


def _verdict(p_value: float, if_shown: str) -> str:
    if p_value != p_value:
        return "too few tracks to tell"
    return f"{if_shown if p_value < _SIGNIFICANT else 'none shown'}, p = {p_value:.2g}"
