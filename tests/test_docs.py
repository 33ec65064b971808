"""The manual is true of the product, and leaves nothing out."""

import importlib
import re
from pathlib import Path
from typing import get_args

import griffe
import pandas as pd
import pytest
import trustme
from cryptography import x509
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.serialization import pkcs12

import reference
from manual import PROJECT, Reader, blocks
from voltbid import Context, InputError
from voltbid.cli.setting_up import write_demo_site
from voltbid.plugins.registry import Kind, Registry
from voltbid.simulation.ledger import LedgerRow
from voltbid.tables.findings import CheckName

PAGES = {path.name: path for path in (PROJECT / "README.md", *(PROJECT / "docs").glob("*.md"))}
EXAMPLES = PAGES | {"earlier": PROJECT / "tests/release/examples.md"}


def text(*names):
    return "\n".join(EXAMPLES[name].read_text("utf-8") for name in names or PAGES)


def spans(*names):
    """The code within sentences."""
    return re.findall(r"`([^`]+)`", re.sub(r"(?s)```.*?```", "", text(*names)))


def words_in_code(*names):
    return set(re.findall(r"[\w-]+", " ".join(spans(*names))))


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
    specs = {f"register_{kind}" for kind in get_args(Kind)}
    members = {name for name in vars(Context) if not name.startswith("_")}
    assert (specs | members) - words_in_code("plugins.md") == set()


def test_every_finding_is_documented():
    assert set(get_args(CheckName)) - words_in_code("prices.md") == set()


def test_every_ledger_column_is_documented():
    columns = set(LedgerRow._fields) - {"details"}  # Those are written as columns of their own.
    assert columns - words_in_code("backtesting.md") == set()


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


def test_every_table_ends_with_a_blank_line():
    """The built site would show the next line as one more row."""
    assert re.findall(r"^\|.*\n([^|\n].*)", text(), re.M) == []


def test_every_page_is_in_the_site_s_menu():
    listed = re.findall(r"[\w-]+\.md", (PROJECT / "mkdocs.yml").read_text("utf-8"))
    assert set(PAGES) - set(listed) == {"README.md"}


@pytest.mark.parametrize("name", sorted(PAGES))
def test_links_lead_somewhere(name):
    """Building the site checks its anchors, but the README is no part of it."""
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text(name)):
        path = PAGES[name].parent / target if target else PAGES[name]
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_every_name_in_the_guides_is_in_the_source_or_its_tests():
    folders = "engine", "forecasting", "plugins", "adapters", "tests"
    files = [path for folder in folders for path in PROJECT.glob(f"{folder}/**/*.py")]
    source = " ".join(path.read_text("utf-8") for path in files)
    words = words_in_code(*set(PAGES) - {"results.md"})
    # Metrics get their prefix and their ending as they are served.
    names = {word for word in words if re.fullmatch(r"(?!voltbid_)[a-z\d]+_\w+", word)}
    assert names - set(re.findall(r"[\w-]+", source)) == set()


def test_the_commands_within_sentences_have_those_options(cli):
    for span in set(spans(*EXAMPLES)):
        if span.startswith("voltbid "):
            code, usage, _ = cli(*span.partition(" --")[0].split()[1:], "--help")
            assert code == 0, span
        elif span.startswith("--"):
            usage = (PROJECT / "docs/reference/commands.md").read_text("utf-8")
        else:
            continue
        assert set(re.findall(r"--[\w-]+", span)) <= set(re.findall(r"--[\w-]+", usage)), span


@pytest.fixture
def reader(cli, tmp_path, tmp_path_factory, monkeypatch):
    """In the demo's folder, with the secrets and the certificate that an operator would have."""
    write_demo_site(tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("VOLTBID_CACHE", str(tmp_path_factory.getbasetemp() / "readers-cache"))
    monkeypatch.setenv("VOLTBID_WEBHOOK", "http://127.0.0.1:9/never-called")
    for name in re.findall(r'(?:secret|password)_env = "(\w+)"', text()):
        monkeypatch.setenv(name, "secret")
    issued = trustme.CA().issue_cert("trader.example", key_type=trustme.KeyType.RSA)
    key = serialization.load_pem_private_key(issued.private_key_pem.bytes(), None)
    certificate = x509.load_pem_x509_certificate(issued.cert_chain_pems[0].bytes())
    locked = serialization.BestAvailableEncryption(b"secret")
    Path("api.pfx").write_bytes(
        pkcs12.serialize_key_and_certificates(None, key, certificate, None, locked)
    )
    with Reader(cli, monkeypatch) as reader:
        yield reader


def test_the_demo_says_it_is_synthetic_and_writes_tomorrows_bids(cli, reader):
    """It shares the readers' cache, so the pages that run the demo do not bid it again."""
    folder = Path("demo")
    code, out, _ = cli("demo", "--out", folder)
    assert code == 0
    assert "synthetic" in out
    assert "<h2>stacked earned" in (folder / "report.html").read_text("utf-8")
    starts = pd.read_csv(folder / "bids.csv")["interval_start_utc"]
    assert "2025-03-17T05:00:00Z" <= starts.min() <= starts.max() < "2025-03-18T05:00:00Z"
    prices = pd.read_csv(folder / "prices/real-time.csv")["price"]
    assert prices.min() < 0
    assert prices.max() > 10 * prices.median()
    assert cli("check", folder / "site.toml")[0] == 0


@pytest.mark.parametrize(
    "name",
    [name for name, path in sorted(EXAMPLES.items()) if any(blocks(path.read_text("utf-8")))],
)
def test_every_example_runs(name, reader):
    reader.follow(EXAMPLES[name].read_text("utf-8"))


@pytest.mark.parametrize(
    "page",
    [
        "```console\nvoltbid plugins\n```",
        "    voltbid plugins",
        "- In a list:\n\n  ```json\n  {}\n  ```",
        '```csv title="unused.csv"\na,b\n```',
        "```sh\necho one\n```\n```text\ntwo\n```",
        "```sh\nvoltbid check absent.toml\n```",
        "```sh\nfalse\n```",
        "```toml\n[limits]\nmax_loss = 1\n```",
    ],
)
def test_an_example_that_is_not_run_or_is_untrue_fails(page, reader):
    with pytest.raises((AssertionError, InputError)):
        reader.follow(page)
