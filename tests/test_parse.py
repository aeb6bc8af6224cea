"""Reading commands as clients send them, and rendering what users wrote."""

import json
from html.parser import HTMLParser

import pytest
from hypothesis import given
from hypothesis import strategies as st

from limitbot.chat.announcer import digest
from limitbot.chat.events import Ask, read_ask
from limitbot.store.audit import Entry
from limitbot.text.markup import MAX_CONTENT_BYTES, Bullets, name, render, say
from limitbot.text.words import deadline, duration

CLEAN = ("!limit", "set", "@a_b_c:x.org", "rooms", "5")
LINK = "https://matrix.to/#/@a_b_c:x.org"
TYPED = " ".join(CLEAN)


def message(body, html=None, **more):
    formatted = {"format": "org.matrix.custom.html", "formatted_body": html} if html else {}
    return {
        "type": "m.room.message",
        "content": {"msgtype": "m.text", "body": body, **formatted, **more},
    }


@pytest.mark.parametrize(
    "event",
    [
        message(
            "!limit set Al Ice (old) rooms 5",
            f'!limit set <a href="{LINK}">Al Ice (old)</a> rooms 5',
        ),
        message("x", f'!limit set <a href="{LINK}">@bob:x.org</a>: rooms 5'),
        message(
            "x",
            '!limit set <a href="https://matrix.to/#/%40a_b_c%3Ax.org?via=x">'
            "<b>Al</b></a>&nbsp;rooms 5",
        ),
        message("x", '<p>!limit set <a href="matrix:u/a_b_c:x.org">Al</a> rooms 5</p>\n'),
        message(f"!limit set [Al [old] (1)]({LINK}): rooms 5"),
        message(f"`{TYPED}`"),
        message(f"`{TYPED}`", f"<code>{TYPED}</code>"),
        message(f"```\n{TYPED}\n```"),
        message(f"```sh\n{TYPED}\n```", f"<pre><code>{TYPED}\n</code></pre>"),
        message("!limit set `@a_b_c:x.org` rooms 5"),
        message("  !LIMIT\u00a0set  ‘@a_b_c:x.org’\trooms\u200b 5\r\n"),
        message(TYPED, TYPED.replace("_b_", "<em>b</em>")),
        message(TYPED.replace("_", ""), TYPED.replace("_b_", "<em>b</em>")),
        message(TYPED.replace("_", "\\_")),
        message(f"**{TYPED}**", f"<strong>{TYPED}</strong>"),
        message(f"> <@bob:x.org> !limit pause\n> more\n\n{TYPED}"),
        message(
            "x",
            f"<mx-reply><blockquote><a href='{LINK}'>In reply</a><br>"
            f"!limit pause</blockquote></mx-reply>{TYPED}",
        ),
    ],
)
def test_each_form_gives_the_clean_command(event):
    assert read_ask(event) == Ask(CLEAN)


@pytest.mark.parametrize(
    ("body", "html", "last"),
    [
        ("!limit exempt @*bot*", "!limit exempt @<em>bot</em>", "@*bot*"),
        ("!limit exempt *bot*", "!limit exempt <em>bot</em>", "*bot*"),
        ("!limit get @__a__", "!limit get @<strong>a</strong>", "@__a__"),
        ("!limit get \\*", "!limit get *", "*"),
        ("!limit get \\*", None, "*"),
        ("!limit pause –yes", None, "--yes"),
        ("!user set x name “Bob’s phone”", None, "Bob’s phone"),
    ],
)
def test_what_markdown_or_a_keyboard_changed_is_restored(body, html, last):
    assert read_ask(message(body, html)).words[-1] == last


@pytest.mark.parametrize(
    "event",
    [
        message("> !limit pause"),
        message("> !limit pause", "<blockquote>\n<p>!limit pause</p>\n</blockquote>"),
        message(
            "> <@a:x> !limit pause\n\nyes",
            "<mx-reply><blockquote>!limit pause</blockquote></mx-reply>yes",
        ),
        message("~~!limit pause~~", "<del>!limit pause</del>"),
        message('"!limit pause"'),
        message("try !limit pause"),
        message("!limited offer"),
        message("!limit pause", msgtype="m.notice"),
        message("!limit pause") | {"state_key": ""},
    ],
)
def test_these_are_no_commands(event):
    assert read_ask(event) is None


@pytest.mark.parametrize(
    "event",
    [
        message("!limit pause\n!limit resume"),
        message("x", "!limit pause<br>!limit resume"),
        message("!limit get " + "x" * 9000),
    ],
)
def test_these_are_refused_whole(event):
    assert read_ask(event).refusal and not read_ask(event).words


PIECES = [
    "!limit",
    "!user",
    " ",
    "\n",
    "`",
    "```",
    "<a href='",
    LINK,
    "'>",
    "</a>",
    "<em>",
    "</em>",
    "<![",
    "<!",
    "&#",
    "[",
    "](",
    ")",
    "“",
    ":",
    "<blockquote>",
    "\ud800",
    "—",
    "\\",
]
texts = st.lists(st.sampled_from(PIECES) | st.text(max_size=4), max_size=15).map("".join)
commands = texts | texts.map("!limit {}".format)
anything = st.recursive(
    st.none()
    | st.booleans()
    | st.integers()
    | commands
    | st.sampled_from(["m.text", "m.replace", "m.annotation", "✅"]),
    lambda inner: (
        st.lists(inner, max_size=2)
        | st.dictionaries(
            st.sampled_from(
                [
                    "body",
                    "msgtype",
                    "formatted_body",
                    "m.relates_to",
                    "m.new_content",
                    "rel_type",
                    "key",
                    "event_id",
                ]
            ),
            inner,
        )
    ),
    max_leaves=12,
)


@given(
    st.builds(message, commands, st.none() | commands)
    | st.fixed_dictionaries(
        {"type": st.sampled_from(["m.room.message", "m.reaction"]), "content": anything}
    )
)
def test_the_parser_never_raises(event):
    asked = read_ask(event)
    assert asked is None or asked.refusal or asked.words[0] in ("!limit", "!user")


def tags_of(html):
    found = []
    parser = HTMLParser()
    parser.handle_starttag = lambda tag, attrs: found.append((tag, attrs))
    parser.handle_comment = parser.handle_decl = parser.handle_pi = found.append
    parser.feed(html)
    return found


hostile = st.lists(
    st.sampled_from([*PIECES, "@room", "<script>", "{}", "**", "\u202e"]) | st.text(max_size=3),
    max_size=12,
).map("".join)


@given(hostile)
def test_the_renderer_emits_no_markup_that_came_from_a_user(value):
    content = render([say("a {} `x{}` **x{}**", value, value, value), Bullets([name(value)])])
    assert tags_of(content["formatted_body"]) == [
        (tag, []) for tag in ("p", "code", "strong", "ul", "li", "code")
    ]
    assert content["body"].count("\n") == 1
    assert "@room " not in content["body"] and content["m.mentions"] == {}
    json.dumps(content, ensure_ascii=False).encode()


@pytest.mark.parametrize("filler", ["x", "😀", "<", '"'])
def test_no_message_outgrows_an_event_and_a_cut_list_has_a_count(filler):
    content = render([say("Heading"), Bullets([say("{}", filler * 900)] * 5000), say("Footer")])
    assert len(json.dumps(content)) <= MAX_CONTENT_BYTES
    assert content["body"].endswith(f"…and {5000 - content['body'].count('•'):,} more.\nFooter")
    assert len(json.dumps(render([say("{}", filler * 900)] * 500))) <= MAX_CONTENT_BYTES


def test_many_removals_become_a_digest():
    entries = [
        Entry(n, 0, "limitbot", "bot", "room.removed", f"@u{n}:x", "!r", "Out.", "")
        for n in range(500)
    ]
    body = render(digest(entries))["body"]
    assert body.startswith("Digest: 500 rooms left") and body.endswith("…and 490 more.")


def test_a_deadline_is_never_shown_later_than_it_is():
    assert deadline(86_459_999, 59_999) == "2 Jan 1970, 00:00 UTC (in 1 day)"
    assert [duration(ms) for ms in (90_000, 72 * 3_600_000, 47 * 3_600_000)] == [
        "90 seconds",
        "3 days",
        "47 hours",
    ]
