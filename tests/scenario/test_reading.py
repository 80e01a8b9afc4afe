"""Files as people save and type them read like a clean one, or the cause is named."""

import codecs
from pathlib import Path

import pytest
from support import CASE_B, CONFIGS

import phenomig_cli as phenomig
from phenomig_cli.model.environment import Environment

CLEAN = CASE_B.read_text("utf-8").replace("{radius: [0.05, 0.5]", "{radius: [5 µm, 50 µm]")
BLOCK = CLEAN.replace("grid: {spacing: 0.05}", "grid:\n  spacing: 0.05")


def read(content):
    path = Path("stripes_caseB.yaml")
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return phenomig.load(path)


def changed(old, new, text=CLEAN):
    assert old in text
    return text.replace(old, new)


SAME = {
    "byte-order mark": codecs.BOM_UTF8 + CLEAN.encode(),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "windows-1252": CLEAN.encode("cp1252"),
    "crlf": changed("\n", "\r\n"),
    "cr": changed("\n", "\r"),
    "non-breaking spaces": changed(" ", "\u00a0"),
    "minus sign": changed("1e-3", "1e−3", changed("[-", "[−")),
    "capitals": changed("kernel: dirac", "KERNEL: Dirac", changed("along: x2", "Along: X2")),
    "spaced key": changed("save_every", "Save every"),
    "um": changed("µm", "um"),
    "greek mu": changed("µm", "μm"),
    "microns": changed("µm", "Microns"),
    "unspaced unit": changed(" µm", "µm"),
    "other units": changed("end: 48", "end: 2 d", changed("speed: 2.0", "speed: 0.2 mm per hour")),
    "inverse unit": changed("slope: 1", "slope: 100 cm-1"),
    "decimal comma": changed("spacing: 0.05", "spacing: 0,05", BLOCK),
    "decimal comma in braces": changed("speed: 0.6", "speed: 0,6"),
    "tight list": changed("[0, 6]", "[0,6]"),
    "tabs": changed(": ", ":\t", changed("\n  ", "\n\t", BLOCK)),
    "leading zero": changed("end: 48", "end: 048"),
    "curly quotes": changed("dirac", "“dirac”"),
    "merge key": changed(
        "{speed: 0.6, phenotype: 0}", "{<<: {speed: 9, phenotype: 0}, speed: 0.6}"
    ),
}


@pytest.mark.parametrize("variant", SAME)
def test_variant_reads_as_the_clean_file(variant):
    assert read(SAME[variant]) == phenomig.load(CASE_B)


@pytest.mark.parametrize("spelling", ["von Mises", "von-mises", "VON_MISES", "{type: Von Mises}"])
def test_spellings_of_a_choice(spelling):
    assert read(changed("dirac", spelling)).kernel.type == "von_mises"


def test_substrates_are_found_in_any_case():
    assert Environment.of(read(changed("[laminin,", "[Laminin,"))).present == [0, 1, 0]


def test_names_that_yaml_would_convert_stay_text():
    scenario = read(changed("laminin", "no", changed("fibronectin", "1e3")))
    assert list(scenario.substrates) == ["no", "1e3"]


REFUSED = {
    "duplicate key": (CLEAN + "Epsilon: 1\n", ":15: epsilon: duplicate key, first on line 11"),
    "unknown key": (
        changed("epsilon", "epsilom"),
        ":11: epsilom: unknown key. Did you mean 'epsilon'",
    ),
    "nested unknown key": (
        changed("slope", "slop"),
        ":8: ecm.slop: unknown key. Did you mean 'slope'",
    ),
    "unknown choice": (changed("dirac", "dirak"), ":10: kernel: 'dirak' is not a choice here. Did"),
    "wrong dimension": (
        changed("5 µm", "5 h"),
        ":9: sensing.radius[0]: '5 h' has the wrong dimension",
    ),
    "unknown unit": (changed("5 µm", "5 blorps"), "unknown unit"),
    "unit arithmetic": (changed("5 µm", "5 m**9**9**9"), "not a number with a unit"),
    "nan": (changed("1e-3", ".nan"), ":11: epsilon: '.nan' is not finite"),
    "overflow": (changed("1e-3", "1e999"), "not finite"),
    "boolean": (changed("1e-3", "true"), "not a plain number"),
    "sexagesimal": (changed("end: 48", "end: 1:30"), "time.end"),
    "negative": (
        changed("0.6", "-0.6"),
        ":6: substrates.fibronectin.speed: '-0.6' is out of range",
    ),
    "thousands": (changed("1e-3", "1,000"), "could be a decimal comma or mark thousands"),
    "comma in a list": (changed("save_every: 1", "save_at: [0,5, 1]"), "decimal comma"),
    "pair or decimal": (changed("spacing: 0.05", "spacing: 1,5", BLOCK), "Write [1, 5] or 1.5"),
    "mixed tabs": (
        changed("\n  laminin", "\n\tlaminin"),
        ":5: the indentation mixes tabs and spaces",
    ),
    "spacing": (changed("0.05}", "50}"), ":14: grid.spacing: 50 is far above the length 6"),
    "substrate": (changed("[laminin,", "[lamini,"), ":7: layout.order[0]: there is no substrate"),
    "axis": (changed("along: x2", "along: x3"), "ecm.along: the domain has no axis x3"),
    "late save": (changed("save_every: 1", "save_at: [50]"), "after the end"),
    "closure": (CLEAN + "rates: {turning: 5}\nmacro: {closure: published}", "Use `consistent`"),
    "nanbu": (CLEAN + "micro: {method: {type: nanbu, dt: 0.01}}", "Lower dt to 0.001"),
    "beta": (CLEAN + "speed_distribution: {type: beta, max_speed: 1}", "Raise it above 2"),
    "bracket": (changed("[0, 6]", "[0, 6"), ":3: not valid YAML"),
    "tag": (CLEAN + "name: !!python/name:os.system x", "tags are not read"),
    "empty": ("", "`phenomig init` writes one"),
    "binary": (bytes(range(128)), "not a text file"),
    "size": (CLEAN + "#" * 1_000_001, "larger than the limit"),
    "nesting": ("a: " + "[" * 100_000, "deeper than the limit"),
    "self alias": ("a: &a [*a]", "exceeds the limit"),
    "alias bomb": (
        "a0: &a0 [x]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 9}]\n" for n in range(12)),
        "exceeds the limit",
    ),
    "snapshots": (changed("save_every: 1", "save_every: 1e-9"), "the limit is 100,000"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_refusal_names_the_cause(case):
    content, message = REFUSED[case]
    with pytest.raises(phenomig.ScenarioError) as caught:
        read(content)
    assert message in str(caught.value)
    assert str(caught.value).startswith("stripes_caseB.yaml")


def test_all_errors_come_at_once():
    text = (
        changed("0.6", "-1", changed("dirac", "what", changed("0.05}", "50}"))) + "foo: 1\nfoo: 2"
    )
    with pytest.raises(phenomig.ScenarioError) as caught:
        read(text)
    keys = {problem.key for problem in caught.value.problems}
    assert keys == {"substrates.fibronectin.speed", "kernel", "grid.spacing", "foo"}


@pytest.mark.parametrize("path", sorted(CONFIGS.glob("*.yaml")), ids=lambda path: path.stem)
def test_resolved_text_reads_back(path):
    scenario = phenomig.load(path)
    assert read(scenario.to_yaml()).resolved() == scenario.resolved()
