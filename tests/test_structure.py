"""Rules of the layout that import-linter cannot hold."""

import ast
import re
from collections import Counter
from pathlib import Path

PROJECT = Path(__file__).parents[1]
FOLDERS = ("engine", "forecasting", "plugins", "adapters")
SOURCE = [path for folder in FOLDERS for path in (PROJECT / folder).rglob("*.py")]
SQL = re.compile(r"\b(SELECT .*FROM|INSERT (OR \w+ )?INTO|UPDATE \w+ SET|DELETE FROM|PRAGMA )")


def test_no_folder_holds_more_than_sixteen_modules():
    counts = Counter(path.parent for path in SOURCE if path.name != "__init__.py")
    assert {folder: count for folder, count in counts.items() if count > 16} == {}


def test_sql_is_in_one_folder():
    folders = {path.parent for path in SOURCE if SQL.search(path.read_text("utf-8"))}
    assert folders == {PROJECT / "engine/voltbid/daemon/state"}


def test_no_two_classes_share_a_name():
    modules = [ast.parse(path.read_text("utf-8")) for path in SOURCE]
    names = Counter(n.name for m in modules for n in m.body if isinstance(n, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1 and name[0] != "_"] == []
