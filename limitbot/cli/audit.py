"""`limitbot audit`."""

import asyncio
import csv
import json
import sys
from dataclasses import asdict, fields
from datetime import datetime, timezone
from pathlib import Path
from typing import Any

import click

from limitbot.cli.common import config_option, existing_store
from limitbot.config import Config
from limitbot.store.audit import Entry
from limitbot.text.markup import printable


def _record(entry: Entry) -> dict[str, Any]:
    when = datetime.fromtimestamp(entry.at / 1000, timezone.utc)
    return asdict(entry) | {"at": when.isoformat(timespec="milliseconds")}


def safe_cell(value: object) -> str:
    """A spreadsheet runs a cell that starts with one of these, and every user ID starts with @."""
    cell = printable(str(value))
    return f"'{cell}" if cell.lstrip().startswith(tuple("=+-@＝＋－＠")) else cell


async def _export(config: Config, as_csv: bool) -> None:
    async with await existing_store(config) as store:
        if as_csv:
            # All quoted, or a spreadsheet that splits on semicolons would find new cells.
            writer = csv.writer(sys.stdout, quoting=csv.QUOTE_ALL)
            writer.writerow(field.name for field in fields(Entry))
            async for entry in store.audit.everything():
                writer.writerow(map(safe_cell, _record(entry).values()))
            return
        separator = "\n"
        sys.stdout.write("[")
        async for entry in store.audit.everything():
            sys.stdout.write(separator + json.dumps(_record(entry)))
            separator = ",\n"
        sys.stdout.write("\n]\n")


@click.command()
@config_option
@click.option(
    "--format", "form", type=click.Choice(["json", "csv"]), default="json", show_default=True
)
def audit(config_path: Path, form: str) -> None:
    """Print the whole audit trail, oldest first."""
    asyncio.run(_export(Config(config_path), form == "csv"))
