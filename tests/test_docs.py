import re
from pathlib import Path

import pytest

from geoinv.case.config import load_config
from geoinv.cli.main import COMMANDS

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md")), ROOT / "models" / "README.md"]
EXAMPLES = [
    code for page in PAGES for code in re.findall(r"```python\n(.*?)```", page.read_text(), re.S)
]


@pytest.mark.parametrize("code", EXAMPLES, ids=range(len(EXAMPLES)))
def test_python_examples_improve_the_fit_or_check_themselves(code, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(code, names)
    assert (
        "\nassert " in code
        or names["posterior"].scores["crps"] < names["posterior"].scores["prior_crps"]
    )


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere_and_commands_use_real_keys(page):
    text = page.read_text()
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        path = page.parent / target if target else page
        assert path.exists()
        headings = re.findall(r"^#+ (.*)", path.read_text(), re.M) if anchor else [""]
        assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
    pattern = rf"^(?:\.venv/bin/)?geoinv ({'|'.join(COMMANDS)})((?: \S+=\S+)*)"
    for command, arguments in re.findall(pattern, text, re.M):
        keys = [word for word in arguments.split() if not word.startswith("case=")]
        assert "seed" in load_config(command, keys)


@pytest.mark.parametrize(
    ("page", "command", "choice"),
    [
        ("direct-sampling", "invert", "prior=ds"),
        ("flow", "invert", "forward=flow"),
        ("esmda", "invert", "method=esmda"),
        ("dream", "invert", "method=dream"),
        ("rml", "invert", "method=rml"),
        ("hmc", "invert", "method=hmc"),
        ("popex", "invert", "method=popex"),
        ("smc", "invert", "method=smc"),
        ("external", "invert", "forward=external"),
        ("modflow", "invert", "forward=modflow6"),
        ("kriging", "invert", "prior=gaussian"),
        ("filtersim", "invert", "prior=filtersim"),
        ("transport", "invert", "forward=transport"),
        ("iss", "invert", "method=iss"),
        ("cmm", "invert", "method=cmm_ds"),
        ("proksi", "invert", "method=proksi"),
        *(("calibration", "calibrate", f"method={name}") for name in ("ego", "surrogate", "lm")),
        ("gan", "train", "trainer=cpu"),
    ],
)
def test_every_key_is_documented(page, command, choice):
    keys = set(load_config(command, [choice])[choice.partition("=")[0]]) - {"name"}
    assert keys <= set(re.findall(r"`(\w+)`", (ROOT / "docs" / f"{page}.md").read_text()))
