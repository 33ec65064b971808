"""Follows a page of the manual as its reader would, in the working folder.

- A block with a ``title`` is saved under that name, and a later block must use it.
- A ``toml`` block without one goes into ``site.toml``. Every site that is written must bid.
- A ``python`` block is run, and so is each line of an ``sh`` block. A line that ends in ``&``
  starts a daemon, which must serve its page and, when the page is over, stop cleanly.
- A ``text`` block is output: the block before it must have printed each of its lines.

Any other block fails.
"""

import os
import re
import socket
import subprocess
import sys
import tomllib
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

from markdown_it import MarkdownIt

import voltbid
from daemon_support import wait_for
from support import install, toml

PROJECT = Path(__file__).parents[1]
PORT = "9464"


class Block(NamedTuple):
    line: int
    language: str
    title: str | None
    text: str


def blocks(page):
    """Every block of code, even one that is indented, or inside a list or a quotation."""
    for token in MarkdownIt().parse(page):
        if token.type in ("fence", "code_block"):
            language, title = re.fullmatch(r'(.*?)(?: title="(.+)")?', token.info).groups()
            yield Block(token.map[0] + 1, language, title, token.content)


class Reader(ExitStack):
    def __init__(self, cli, monkeypatch):
        super().__init__()
        self.cli, self.monkeypatch, self.printed = cli, monkeypatch, ""
        with socket.create_server(("127.0.0.1", 0)) as free:
            self.port = str(free.getsockname()[1])

    def follow(self, page):
        ahead = list(blocks(page))
        while ahead:
            block = ahead.pop(0)
            try:
                self.take(block, "".join(each.text for each in ahead))
            except BaseException as error:
                error.add_note(f"In the block at line {block.line}:\n{block.text}")
                raise

    def take(self, block, later):
        if block.title:
            assert block.title in later or block.title == "site.toml", "Nothing uses this file."
            Path(block.title).write_text(block.text, "utf-8")
            if block.title == "site.toml":
                self.bid()
        elif block.language == "toml":
            site = merged(tomllib.loads(Path("site.toml").read_text()), tomllib.loads(block.text))
            Path("site.toml").write_text("".join(f"{k} = {toml(v)}\n" for k, v in site.items()))
            self.bid()
        elif block.language == "python":
            exec(block.text, {"__name__": "example"})
        elif block.language == "sh":
            lines = block.text.replace("\\\n", "").replace(PORT, self.port).splitlines()
            self.printed = "".join(self.run(line) for line in lines)
        else:
            assert block.language == "text", "This block is neither run nor output."
            assert set(block.text.splitlines()) - set(self.printed.splitlines()) == set()

    def bid(self):
        desk = voltbid.Desk.open("site.toml")
        assert not desk.findings
        end = min(desk.history[name].end for name in desk.history.names())
        last_day = desk.market.clock.day_of(end - 1)
        self.run(f"voltbid bid site.toml --day {last_day} --soc 0.5 --out tried")

    def run(self, line):
        program, *arguments = shell(f"printf '%s\\0' {line.removesuffix('&')}").split("\0")[:-1]
        if line.endswith("&"):
            self.start([Path(sys.executable).with_name(program), *arguments])
        elif program == "voltbid":
            code, out, err = self.cli(*arguments)
            assert code == 0, f"{line}\n{out}{err}"
            return out + err
        elif program == "cd":
            self.monkeypatch.chdir(*arguments)
        elif program == "export":
            self.monkeypatch.setenv(*arguments[0].split("=", 1))
        elif [program, *arguments[:1]] == ["pip", "install"]:
            # Beside the tests' own environment, which has the dependencies.
            install("installed", *(PROJECT if each == "." else each for each in arguments[1:]))
            if "." not in arguments:
                self.monkeypatch.syspath_prepend(Path("installed").resolve())
        else:
            return shell(line)
        return ""

    def start(self, command):
        log = self.enter_context(Path("daemon.log").open("w"))  # noqa: SIM115
        daemon = self.enter_context(subprocess.Popen(command, stderr=log))
        self.callback(stop, daemon)
        wait_for(lambda: daemon.poll() is not None or "site opened" in Path(log.name).read_text())
        assert daemon.poll() is None, Path(log.name).read_text()
        assert "<html" in shell(f"curl --fail http://127.0.0.1:{self.port}")


def stop(daemon):
    daemon.terminate()
    try:
        assert daemon.wait(60) == 0
    finally:
        daemon.kill()


def shell(line):
    done = subprocess.run(
        ["sh", "-c", line], capture_output=True, text=True, env=os.environ | {"no_proxy": "*"}
    )
    assert done.returncode == 0, f"{line}\n{done.stdout}{done.stderr}"
    return done.stdout


def merged(old, new):
    """A table that names another plugin replaces the old one. ``[storage.x]`` is the last's."""
    if isinstance(old, list) and isinstance(new, dict):
        return [*old[:-1], merged(old[-1], new)]
    if isinstance(old, dict) and isinstance(new, dict) and not {"name", "file"} & set(new):
        return old | {key: merged(old.get(key), value) for key, value in new.items()}
    return new
