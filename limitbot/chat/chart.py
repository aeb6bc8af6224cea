"""The report's chart. A process of its own draws it, so matplotlib's memory is given back."""

import asyncio
import json
import sys
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass

WIDTH, PANEL_HEIGHT, _DPI = 1000, 460, 110
_TIMEOUT_SECONDS = 60


@dataclass(frozen=True)
class Panel:
    noun: str
    above: list[tuple[int, int]]
    """For each count that occurs, rising: how many users have more."""
    limit: int | None


async def draw(panels: Sequence[Panel]) -> bytes | None:
    """A PNG, or None if drawing failed."""
    pipe = asyncio.subprocess.PIPE
    process = await asyncio.create_subprocess_exec(
        sys.executable, "-m", __name__, stdin=pipe, stdout=pipe
    )
    try:
        data = json.dumps([asdict(panel) for panel in panels]).encode()
        png, _ = await asyncio.wait_for(process.communicate(data), _TIMEOUT_SECONDS)
    except asyncio.TimeoutError:
        return None
    finally:
        with suppress(ProcessLookupError):
            process.kill()
        await process.wait()
    return png if process.returncode == 0 else None


def _main() -> None:
    from matplotlib.figure import Figure
    from matplotlib.ticker import FixedLocator, NullLocator, StrMethodFormatter

    panels = [Panel(**fields) for fields in json.load(sys.stdin)]
    size = (WIDTH / _DPI, PANEL_HEIGHT * len(panels) / _DPI)
    figure = Figure(figsize=size, dpi=_DPI, layout="constrained")
    for index, panel in enumerate(panels, 1):
        axes = figure.add_subplot(len(panels), 1, index)
        counts, users = [each[0] for each in panel.above], [each[1] for each in panel.above]
        right, top = max(counts[-1], panel.limit or 0, 4) * 1.3, max(users[0], 4) * 1.5
        axes.step([*counts, right], [*users, 0], where="post", color="#1f6fb2", linewidth=2)
        axes.fill_between([*counts, right], [*users, 0], step="post", color="#1f6fb2", alpha=0.15)
        # Logarithmic, because the few users in the long tail are the ones that a limit is for.
        axes.set_xscale("symlog", linthresh=1, linscale=0.3)
        axes.set_yscale("symlog", linthresh=1, linscale=0.3)
        for axis, end in ((axes.xaxis, right), (axes.yaxis, top)):
            steps = (1, 2, 5) if end < 1000 else (1,)
            ticks = [0, *(step * 10**power for power in range(17) for step in steps)]
            axis.set_major_locator(FixedLocator([tick for tick in ticks if tick <= end]))
            axis.set_minor_locator(NullLocator())
            axis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
        axes.set(xlim=(0, right), ylim=(0, top), xlabel="Limit", ylabel="Users over it")
        title = f"How many users a limit on {panel.noun}s would affect"
        axes.set_title(title, loc="left", fontweight="bold", parse_math=False)
        axes.grid(alpha=0.3)
        axes.spines[["top", "right"]].set_visible(False)
        if panel.limit is not None:
            label = f"Current limit: {panel.limit:,}"
            axes.axvline(panel.limit, color="#c0392b", linestyle="--", linewidth=2, label=label)
            axes.legend(loc="upper right")
    figure.savefig(sys.stdout.buffer, format="png")


if __name__ == "__main__":
    _main()
