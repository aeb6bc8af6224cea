"""What people install, and what the docs say of it."""

import os
import re
import subprocess
import sys
from importlib.metadata import distribution
from pathlib import Path
from urllib.error import HTTPError
from urllib.request import urlopen

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from limitbot.chat.commands import COMMANDS
from limitbot.config import _File
from limitbot.policy.published import GATE_PATH
from limitbot.sandbox.synapse import Synapse

ROOT = Path(__file__).parent.parent


def run(*command, **options):
    done = subprocess.run(
        command, text=True, capture_output=True, stdin=subprocess.DEVNULL, **options
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    directory = tmp_path_factory.mktemp("wheel")
    run(sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", str(directory), cwd=ROOT)
    return next(directory.glob("*.whl"))


def install(wheel, target):
    run(
        sys.executable,
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-index",
        "--target",
        str(target),
        str(wheel),
    )


def test_the_wheel_plays_the_tour_outside_the_checkout_and_cleans_up(wheel, tmp_path):
    install(wheel, tmp_path / "lib")
    (scratch := tmp_path / "tmp").mkdir()
    options = {
        "cwd": scratch,
        "env": os.environ | {"PYTHONPATH": str(tmp_path / "lib"), "TMPDIR": str(scratch)},
    }
    assert str(tmp_path) in run(
        sys.executable, "-c", "import limitbot; print(limitbot.__file__)", **options
    )
    assert run(sys.executable, "-m", "limitbot", "demo", **options).endswith(
        "Every step happened.\n"
    )
    assert not list(scratch.iterdir())


def link_with_requirements(name, target, done):
    if canonicalize_name(name) not in done:
        done.add(canonicalize_name(name))
        found = distribution(name)
        for top in {file.parts[0] for file in found.files} - {"..", "__pycache__"}:
            if not (target / top).exists():
                (target / top).symlink_to(found.locate_file(top))
        for requirement in map(Requirement, found.requires or ()):
            if not requirement.marker or requirement.marker.evaluate({"extra": ""}):
                link_with_requirements(requirement.name, target, done)


def test_the_gate_loads_with_only_synapse_and_no_dependency_of_ours(wheel, tmp_path, monkeypatch):
    (lib := tmp_path / "lib").mkdir()
    link_with_requirements("matrix-synapse", lib, set())
    install(wheel, lib)
    monkeypatch.setenv("PYTHONPATH", str(lib))
    # -S hides this environment's own packages.
    probe = (
        "from importlib.util import find_spec; print(find_spec('mautrix'), find_spec('aiohttp'))"
    )
    assert run(sys.executable, "-S", "-c", probe, cwd=tmp_path) == "None None\n"
    synapse = Synapse(
        tmp_path / "synapse", "localhost", {"modules": [{"module": "limitbot.gate.LimitGate"}]}
    )
    synapse.arguments.insert(0, "-S")
    try:
        synapse.start()
        with pytest.raises(HTTPError, match="401"):
            urlopen(f"{synapse.url}{GATE_PATH}/status")
    finally:
        synapse.stop(kill=True)


def command_table(prefix):
    rows = [
        f"| `{each.usage}` | {each.summary} |".replace("|", "\\|").replace(" \\| ", " | ")[1:-2]
        + "|"
        for each in COMMANDS.values()
        if each.name.startswith(prefix)
    ]
    return "\n".join(["| Command | Does |", "|---|---|", *rows]) + "\n"


@pytest.mark.parametrize("prefix", ["!limit", "!user"])
def test_the_docs_list_the_commands_as_they_are_declared(prefix):
    table = command_table(prefix)
    assert table in (ROOT / "docs/commands.md").read_text(), f"It should have:\n{table}"


def test_the_docs_name_every_config_key():
    docs = (ROOT / "docs/configuration.md").read_text()
    for name, field in _File.model_fields.items():
        inner = getattr(field.annotation, "model_fields", None)
        for key in [f"{name}.{each}" for each in inner] if inner else [name]:
            assert f"`{key}`" in docs


def test_links_between_the_docs_lead_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            assert target.exists(), f"{page.name}: {path}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
                assert anchor in [
                    re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings
                ]
