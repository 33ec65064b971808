"""The manual is true of the product, and leaves nothing out."""

import importlib
import inspect
import re
import shlex
from pathlib import Path
from typing import get_args

import griffe
import pytest

import reference
from voltbid import Context
from voltbid.cli.setting_up import write_demo_site
from voltbid.plugins import hooks
from voltbid.plugins.registry import Kind, Registry
from voltbid.simulation.ledger import LedgerRow

PROJECT = Path(__file__).parents[1]
PAGES = {path.name: path for path in (PROJECT / "README.md", *(PROJECT / "docs").glob("*.md"))}


def text(*names):
    return "\n".join(PAGES[name].read_text("utf-8") for name in names or PAGES)


def words_in_code(*names):
    return set(re.findall(r"[\w-]+", " ".join(re.findall(r"`+([^`]+)`+", text(*names)))))


def blocks(name, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text(name), re.S | re.M)


def test_every_plugin_is_named_in_the_manual():
    registry = Registry()
    kinds = [kind for kind in get_args(Kind) if kind != "commands"]
    names = {name for kind in kinds for name in registry.load_all(kind)}
    assert not registry.failures
    assert names - words_in_code() == set()


@pytest.mark.parametrize("name", ["commands.md", "site-keys.md"])
def test_every_option_and_key_has_a_description(name):
    rows = [row for row in reference.pages()[name].splitlines() if row.count(" | ") > 1]
    assert [row for row in rows if row.endswith("|  |")] == []


def test_every_hook_and_context_member_is_documented():
    specs = {name for name, f in inspect.getmembers(hooks) if hasattr(f, "voltbid_spec")}
    members = {name for name in vars(Context) if not name.startswith("_")}
    assert len(specs) == len(get_args(Kind))
    assert (specs | members) - words_in_code("plugins.md") == set()


def test_every_ledger_column_is_documented():
    assert set(LedgerRow._fields) - words_in_code("backtesting.md") == set()


def test_every_public_name_has_a_docstring_with_its_parameters():
    package, lacking = griffe.load("voltbid", search_paths=[PROJECT / "engine"]), []
    for module in reference.PUBLIC_MODULES:
        imported = importlib.import_module(module)
        for name in imported.__all__:
            assert hasattr(imported, name)
            public = package[f"{module}.{name}".removeprefix("voltbid.")]
            said = public.docstring.value if public.docstring else ""
            lacking += [] if said else [name]
            if public.is_function:
                lacking += [f"{name}({p.name})" for p in public.parameters if p.name not in said]
            elif public.is_class:
                lacking += [f"{name}.{m}" for m in members_of(public) if not public[m].docstring]
    assert lacking == []


def members_of(kind):
    """Its methods and declared fields, without pydantic's own."""
    init = kind.members.get("__init__")
    in_init = range(init.lineno or 0, init.endlineno + 1) if init and init.lineno else ()
    public = (m for name, m in kind.members.items() if not name.startswith(("_", "model_")))
    return [member.name for member in public if member.lineno not in in_init]


def test_every_page_is_in_the_site_s_menu():
    listed = re.findall(r"[\w-]+\.md", (PROJECT / "mkdocs.yml").read_text("utf-8"))
    assert set(PAGES) - set(listed) == {"README.md"}


@pytest.mark.parametrize("name", sorted(PAGES))
def test_links_lead_somewhere(name):
    targets = re.findall(r"\]\((?!http|#)([^)#]+)", text(name))
    assert [target for target in targets if not (PAGES[name].parent / target).exists()] == []


@pytest.mark.parametrize("name", sorted(n for n in PAGES if blocks(n, "sh") or blocks(n, "python")))
def test_the_documented_commands_and_code_run(name, cli, tmp_path, monkeypatch):
    """Blocks marked ``console`` need a user's own files or a long time, and are only parsed."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "examples").mkdir()
    for example in (PROJECT / "examples").glob("*.toml"):
        (tmp_path / "examples" / example.name).write_bytes(example.read_bytes())
    for arguments in commands(name, "sh"):
        # The demo has a test of its own, and these pages need only its files.
        if arguments[:2] == ["demo", "--out"] and len(arguments) == 3:
            write_demo_site(Path(arguments[2]))
            continue
        code, _, err = cli(*arguments)
        assert code == 0, f"{arguments}: {err}"
    for block in blocks(name, "python"):
        exec(block, {"__name__": "example"})


@pytest.mark.parametrize("name", sorted(n for n in PAGES if blocks(n, "console")))
def test_the_other_documented_commands_have_those_options(name, cli):
    for arguments in commands(name, "console"):
        command = arguments[: 2 if arguments[0] == "study" else 1]
        code, usage, _ = cli(*command, "--help")
        assert code == 0
        assert {a for a in arguments if a.startswith("--")} <= set(re.findall(r"--[\w-]+", usage))


def commands(name, language):
    for block in blocks(name, language):
        for line in block.replace("\\\n", " ").splitlines():
            words = shlex.split(line, comments=True)
            if words and words[0].endswith("voltbid"):
                yield words[1:]
