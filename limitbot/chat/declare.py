"""A command is one declaration. Its parsing, its help and its line in the docs come from that."""

from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from limitbot.chat.context import Context, Reply
from limitbot.policy.errors import InvalidInput, did_you_mean, quoted

Parser = Callable[[Context, str], Awaitable[Any]]
Executor = Callable[..., Awaitable[Reply]]


@dataclass(frozen=True)
class Arg:
    label: str
    parse: Parser
    optional: bool = False
    many: bool = False
    """Takes all remaining words, as a list."""

    @property
    def usage(self) -> str:
        shown = f"[{self.label}]" if self.optional else f"<{self.label}>"
        return f"{shown}..." if self.many else shown


@dataclass(frozen=True)
class Option:
    name: str
    label: str = ""
    parse: Parser | None = None
    """None for a flag, which takes no value."""

    @property
    def usage(self) -> str:
        return f"[--{self.name} <{self.label}>]" if self.parse else f"[--{self.name}]"


_YES = Option("yes")


@dataclass(frozen=True)
class Command:
    name: str
    summary: str
    args: tuple[Arg, ...]
    options: tuple[Option, ...]
    confirms: bool
    execute: Executor

    @property
    def usage(self) -> str:
        options = (*self.options, _YES) if self.confirms else self.options
        return " ".join([self.name, *(a.usage for a in self.args), *(o.usage for o in options)])

    def _misuse(self, problem: str) -> InvalidInput:
        return InvalidInput(f"{problem} Usage: {self.usage}")

    async def bind(self, ctx: Context, words: Sequence[str]) -> tuple[list[Any], dict[str, Any]]:
        """The executor's arguments. `--yes` is taken by every command, and sets `ctx.confirmed`."""
        positional, named = await self._split(ctx, words)
        ctx.confirmed |= named.pop("yes", False)
        values: list[Any] = []
        for arg in self.args:
            taken = positional[: None if arg.many else 1]
            positional = positional[len(taken) :]
            if not taken and not arg.optional:
                raise self._misuse(f"The {arg.label.replace('|', ' or ')} is missing.")
            parsed = [await arg.parse(ctx, word) for word in taken]
            values.append(parsed if arg.many else next(iter(parsed), None))
        if positional:
            # Not repeated back: it may be a password that was typed by mistake.
            raise self._misuse("That is more than the command takes.")
        return values, named

    async def _split(self, ctx: Context, words: Sequence[str]) -> tuple[list[str], dict[str, Any]]:
        options = {f"--{option.name}": option for option in (*self.options, _YES)}
        positional, named, remaining = [], dict[str, Any](), iter(words)
        for word in remaining:
            if word == "--":
                positional += list(remaining)
            elif not word.startswith("--"):
                positional.append(word)
            else:
                flag, equals, given = word.partition("=")
                if not (option := options.get(flag.lower())):
                    hint = did_you_mean(flag.lower(), options)
                    raise self._misuse(f"There is no option {quoted(flag)}.{hint}")
                value = given if equals else next(remaining, None) if option.parse else None
                if (value is None) != (option.parse is None):
                    raise self._misuse(f"{flag} takes {'a' if option.parse else 'no'} value.")
                parsed = await option.parse(ctx, value or "") if option.parse else True
                named[option.name.replace("-", "_")] = parsed
        return positional, named


def command(
    name: str, summary: str, *parameters: Arg | Option, confirms: bool = False
) -> Callable[[Executor], Command]:
    args = tuple(each for each in parameters if isinstance(each, Arg))
    options = tuple(each for each in parameters if isinstance(each, Option))
    return lambda execute: Command(name, summary, args, options, confirms, execute)


def find(commands: Mapping[str, Command], words: Sequence[str]) -> Command:
    prefix, verb = words[0], words[1].lower() if len(words) > 1 else "help"
    if found := commands.get(f"{prefix} {verb}"):
        return found
    verbs = [name.split()[1] for name in commands if name.startswith(prefix)]
    elsewhere = [name for name in commands if name.split()[1] == verb]
    hint = f" Did you mean {elsewhere[0]}?" if elsewhere else did_you_mean(verb, verbs)
    raise InvalidInput(f"{prefix} has no command {quoted(verb)}.{hint} {prefix} help lists them.")
