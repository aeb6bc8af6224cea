import asyncio
import tempfile
from pathlib import Path

import click

from tests.soak.bot import SAFEGUARDS
from tests.soak.drive import soak


@click.command()
@click.option("--seed", default=1, show_default=True)
@click.option("--kills", default=200, show_default=True)
@click.option("--gate", is_flag=True, help="Run Synapse with the gate.")
@click.option("--without", type=click.Choice(list(SAFEGUARDS)), help="Take a safeguard out.")
@click.option("--keep", type=click.Path(path_type=Path), help="Keep the logs and databases here.")
def main(seed, kills, gate, without, keep):
    with tempfile.TemporaryDirectory(prefix="limitbot-soak-") as directory:
        run = soak((keep or Path(directory)).resolve(), seed, kills, gate=gate, without=without)
        violations, tally = asyncio.run(run)
    for what, times in sorted(tally.items()):
        print(f"{times:7,}  {what}")
    print(*violations, f"{len(violations)} violations", sep="\n")
    raise SystemExit(bool(violations))


main()
