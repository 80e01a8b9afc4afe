"""Rules as a new user writes them: what is read as meant, and what is said of each mistake."""

from pathlib import Path

import pytest
from support import invoke, invoke_json

import phenomig_cli as phenomig

DISH = """\
units: {length: um, time: h}
domain: {x1: [0, 400], x2: [0, 200]}
substrates: {collagen: {speed: 40}}
sensing: {radius: 25}
epsilon: 30 min
time: {end: 12}
grid: {spacing: 40}
parameters: {pull: 2, lag: 6 h}
cues: {scent: x1 / 400}
traits: {vigour: {type: lognormal, cv: 0.4}}
cell_types: {leader: 0.3, follower: 0.7}
rules: {speed: vigour * (t > lag), direction: exp(pull * leader * (ahead(scent) - scent))}
"""


def dish(*lines):
    """A file that extends the dish by these lines."""
    Path("dish.yaml").write_text(DISH, "utf-8")
    Path("mine.yaml").write_text("\n".join(["extends: dish.yaml", *lines]), "utf-8")
    return "mine.yaml"


def refusal(*lines):
    return invoke("check", dish(*lines), status=2).stderr


@pytest.mark.parametrize(
    ("law", "rule", "message"),
    [
        ("direction", "exp(ahead(sent))", "Did you mean 'scent'?"),
        ("direction", "ahaed(scent)", "Did you mean 'ahead'?"),
        ("sped", "2", "Did you mean 'speed'?"),
        ("speed", "y", "Write x2"),
        ("speed", "time > 3", "Write t "),
        ("speed", "2 + h3", "no axis x3. Use h1 or h2"),
        ("turning", "1 + straight", "only `direction` and `speed`"),
        ("speed", "ahead(vigour)", "'vigour' is a trait"),
        ("speed", "ahead(2 * scent)", "the name of one substrate, cue or density"),
        ("speed", "ahead(ahead(scent))", "the name of one substrate, cue or density"),
        ("speed", "density(leeder)", "names no cell type. Did you mean 'density(leader)'?"),
        ("speed", "density(2 * leader)", "density(NAME) for one cell type"),
        ("speed", "ahead(leader)", "Write ahead(density(leader))"),
        ("speed", "0.5 - density", "negative (-0.5) where density = 1"),
        ("speed", "where(t > 12 h, 0.5, 1)", "name it in `parameters`, with its unit"),
        ("speed", "[1, 2]", "write one expression"),
        ("speed", "1 - x1 / 100", "negative (-3) where x1 = 400"),
        ("direction", "h1", "negative (-1) where h1 = -1"),
        ("speed", "1 / x1", "not finite where x1 = 0"),
        ("speed", "1 / (x1 - 133.3)^2", "where x1 = 133.3"),
        ("direction", "exp(1000 * h1)", "where h1 = "),
        ("direction", "exp(h1 - 3 * x1)", "take a difference"),
    ],
)
def test_a_wrong_rule_is_named_with_its_line_and_cause(law, rule, message):
    errors = refusal("rules:", f"  {law}: {rule}")
    assert f"mine.yaml:3: rules.{law}: " in errors
    assert message in errors


@pytest.mark.parametrize(
    ("line", "key", "message"),
    [
        ("traits: {vigour: {type: normal, mean: 1, sd: 0.3}}", "rules.speed", "vigour = -0.5"),
        ("traits: {vigour: {cv: 40}}", "traits.vigour.cv", "at most 10"),
        ("traits: {size: {type: gaussian}}", "traits.size", "lognormal, normal, uniform"),
        ("parameters: {my rate: 2}", "parameters.my rate", "only letters, digits and _"),
        ("parameters: {dose: 10 uM}", "parameters.dose", "bare number"),  # It is no length.
        ("cues: {twice: 2 * scent}", "cues.twice", "'scent' is a cue"),
        ("cell_types: {third: {initial: 1}}", "cell_types.third", "every type one, or none"),
        ("cell_types: {leader: 0, follower: 0}", "cell_types", "every share is 0"),
        ("cell_types: [a, b]", "cell_types", "a list does not fit"),
        ("speed_distribution: gamma", "speed_distribution.cv", "missing"),
    ],
)
def test_a_wrong_section_is_named_with_its_cause(line, key, message):
    errors = refusal(line)
    assert f" {key}: " in errors
    assert message in errors


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ("change: ahead(scent)", "only `rules` can use ahead"),
        ("change: vigour", "belongs to a single cell"),
        ("change: h1", "belongs to a single cell"),
        ("change: leader", "Use density(leader)"),
        ("change: density(all)", "names no cell type"),
        ("change: -fod", "Did you mean 'food'?"),
        ("diffusion: -1", "at least 0"),
        ("diffusion: 3 um/s", "not an area per time"),
        ("initial: density", "a field reads only place"),
        ("decay: 1", "The keys here are type, initial, diffusion, change"),
    ],
)
def test_a_wrong_evolving_cue_is_named_with_its_cause(entry, message):
    errors = refusal(f"cues: {{food: {{type: evolving, {entry}}}}}")
    assert f"mine.yaml:2: cues.food.{entry.partition(':')[0]}: " in errors
    assert message in errors


def test_a_cue_without_a_type_is_told_of_evolving():
    assert "NAME is evolving" in refusal("cues: {food: {diffusion: 3}}")


@pytest.mark.parametrize("written", ["100 um^2/s", "100 µm²/s", "100 um2/s", "1e-6 cm2/s"])
def test_a_diffusion_takes_the_units_of_the_scenario(written):
    scenario = phenomig.load(dish(f"cues: {{food: {{type: evolving, diffusion: {written}}}}}"))
    assert scenario.cues["food"].diffusion == pytest.approx(360_000)


@pytest.mark.parametrize(
    "reader",
    [
        "rules: {turning: 1 + density / Crowd}",
        "rules: {direction: 1 + ahead(density(leader)) / crowd}",
        "cues: {food: {type: evolving, change: density / crowd}}",
    ],
)
@pytest.mark.parametrize("written", ["1000 /mm^2", "1000 cells/mm2", "200 um^2/h"])
def test_a_unit_beside_a_density_needs_a_number_of_cells(reader, written):
    lines = reader, f"parameters: {{crowd: {written}}}"
    errors = refusal(*lines)
    assert "mine.yaml:3: parameters.crowd: " in errors
    assert "needs a number of cells. Set `population`" in errors
    phenomig.load(dish(*lines, "population: 80"))


def test_a_density_beside_a_density_must_suit_the_domain():
    lines = "rules: {turning: 1 + density / crowd}", "parameters: {crowd: 1e5 /mm^3}"
    assert "the domain is 2D" in refusal(*lines, "population: 80")


def test_other_units_need_no_number_of_cells():
    phenomig.load(
        dish(
            "parameters: {edge: 1 mm, slope: 2 /mm, curve: 1 /mm^2}",
            "rules: {turning: 1 + density * (x1 < edge) * slope * lag, speed: curve * x1^2}",
        )
    )


def test_two_things_may_share_a_name_until_a_rule_uses_it():
    twice = "parameters: {collagen: 2}"
    invoke("check", dish(twice))
    assert "both a parameter and a substrate" in refusal(twice, "rules: {turning: collagen}")


@pytest.mark.parametrize("name", ["lambda", "on", "no", "path", "µ", "exp", "Dose"])
def test_an_awkward_name_is_read_as_its_parameter(name):
    lines = f"parameters: {{{name}: 7}}", f"rules: {{turning: 2 - {name.lower()}}}"
    assert "negative (-5)" in refusal(*lines)


@pytest.mark.parametrize(
    ("written", "value"),
    [("90 min", 1.5), ("2 um/min", 120), ("30 um^2/min", 1800), ("5 /mm", 0.005), ("0,5", 0.5)],
)
def test_a_parameter_takes_the_units_of_the_scenario(written, value):
    scenario = phenomig.load(dish("parameters:", f"  lag: {written}"))
    assert scenario.parameters == {"pull": 2, "lag": pytest.approx(value)}


def test_commas_in_brackets_need_no_quotes():
    rules = phenomig.load(dish("rules: {speed: max(vigour, min(2, t)), turning: 2}")).rules
    assert (rules.speed, rules.turning) == ("max(vigour, min(2, t))", "2")


@pytest.mark.parametrize("empty", ["", "{}"])
def test_empty_sections_are_no_rules(empty):
    sections = ("parameters", "cues", "traits", "cell_types", "rules")
    plain = DISH[: DISH.index(sections[0])]
    Path("empty.yaml").write_text(plain + "".join(f"{key}: {empty}\n" for key in sections))
    assert not phenomig.load("empty.yaml").is_extended


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("rules.division=2", "Set growth.rate"),
        ("rules.death=x1 > 300", "Set growth.death"),
        ("rules.speed=null", "Nothing reads the trait `vigour`"),
        ("rules.direction=null", "Nothing reads the cue `scent`"),
        ("parameters.pul=0", "Did you mean 'pull'?"),
        ("cell_types.folower.share=1", "Did you mean 'follower'?"),
    ],
)
def test_a_setting_that_misses_its_aim_is_pointed_out(setting, message):
    assert message in invoke("check", dish(), "--set", setting).stderr


@pytest.mark.parametrize(
    ("solver", "rule", "message"),
    [
        ("macro", "turning: vigour", "this one reads vigour. Use `phenomig micro`"),
        ("reduced", "turning: 2", "takes no rule on turning"),
        ("micro", "turning: 1 + 1e9 * (x1 > 399)", "so sharp that `micro` would take"),
    ],
)
def test_a_solver_refuses_a_rule_by_name(solver, rule, message):
    scenario = dish(f"rules: {{{rule}}}")
    assert solver not in invoke_json("check", scenario)["estimates"]
    errors = invoke(solver, scenario, status=2).stderr
    assert "rules.turning: " in errors
    assert message in errors
