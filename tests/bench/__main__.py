import asyncio
import tempfile
from pathlib import Path

import click

from tests.bench import events, gate, sweeps
from tests.bench.seed import build_base

PARTS = {
    part.__name__: part
    for part in (
        sweeps.with_gate,
        sweeps.without_gate,
        gate.gate,
        events.intake,
        events.undo,
        events.delivery,
    )
}


async def run(names, base_directory, scratch):
    print("Seeding…", flush=True)
    base = await build_base(base_directory)
    print(f"{'work / baseline':68} {'measured':>10} {'baseline':>12} {'ratio':>14}")
    for name in names:
        await PARTS[name](base, scratch / name)


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice(list(PARTS)))
@click.option(
    "--base", type=click.Path(path_type=Path), help="Keep the seeded rooms here, to reuse them."
)
def main(parts, base):
    with tempfile.TemporaryDirectory(prefix="limitbot-bench-") as directory:
        scratch = Path(directory)
        asyncio.run(run(parts or PARTS, base.resolve() if base else scratch / "base", scratch))


main()
