"""What MkDocs adds while it builds: the flags of each command from its code, and formulas that need no script."""

import html
import inspect
import re

import click
from latex2mathml.converter import convert

from rba.cli import GROUPS, cli
from rba.cli.help import TieredCommand

FLAGS_MARK = "<!-- flags -->"
FORMULA = re.compile(r"^\$\$\n(.*?)\n\$\$$", re.DOTALL | re.MULTILINE)


def _cell(text: str) -> str:
    return re.sub(r"(?<![\w-])--[a-z][a-z-]*", r"`\g<0>`", html.escape(text, quote=False).replace("|", "&#124;"))


def describe(command: TieredCommand) -> str:
    context = click.Context(command, info_name=f"rba {command.name}")
    text = html.escape(inspect.cleandoc(command.help or ""), quote=False)
    lines = [f"## rba {command.name}", "", text, "", f"```sh\n{command.example}\n```"]
    for heading, rows in command.sections(context):
        lines += ["", f"| {heading} | |", "|---|---|"]
        for flag, meaning in rows:
            name, _, choices = flag.partition(" [")
            name = re.sub(r" (TEXT|INTEGER|FLOAT|PATH|<).*", "", name)
            names = " ".join(f'<code style="white-space:nowrap">{part}</code>' for part in name.split(" / "))
            listed = f" One of: {choices.rstrip(']').replace('|', ', ')}." if choices else ""
            lines.append(f"| {names} | {_cell(meaning + listed)} |")
    return "\n".join(lines)


def as_mathml(latex: str) -> str:
    """A sum's limits go beside its sign. Above and below, they collide with it where no maths font is installed."""
    formula = convert(latex.replace(r"\sum", r"{\sum}"), display="block")
    return f'<div style="font-size:1.2em">{formula}</div>'


def on_page_markdown(markdown: str, **unused: object) -> str:
    if FLAGS_MARK in markdown:
        commands = (cli.get_command(click.Context(cli), name) for names in GROUPS.values() for name in names)
        markdown = markdown.replace(FLAGS_MARK, "\n\n".join(map(describe, commands)))
    return FORMULA.sub(lambda found: as_mathml(found[1]), markdown)
