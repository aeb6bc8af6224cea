"""The gate's view of the rules that the bot has published."""

from synapse.module_api import ModuleApi

from limitbot.gate import tables
from limitbot.policy.published import SERVER_KEY, USER_PREFIX, read_rulebook
from limitbot.policy.rulebook import Limits, Rulebook, Subject


class Rules:
    def __init__(self, api: ModuleApi, bot_id: str) -> None:
        self._api = api
        self.bot_id = bot_id
        self._schema_known = False

    async def book(self, *user_ids: str) -> Rulebook | None:
        """None until the bot has run once. Raises if the schema or the format is unknown."""
        if not self._schema_known:
            await self._api.run_db_interaction("limitbot_schema", tables.check_schema)
            self._schema_known = True
        read = self._api.account_data_manager.get_global
        server = await read(self.bot_id, SERVER_KEY)
        users = {user_id: await read(self.bot_id, USER_PREFIX + user_id) for user_id in user_ids}
        return read_rulebook(server, users) if server else None

    async def of(self, user_id: str) -> tuple[Rulebook, Limits]:
        book = await self.book(user_id) if self._api.is_mine(user_id) else None
        if not book:
            return Rulebook(), {}
        # Only an appservice's own sender can act without having an account.
        account = await self._api.get_userinfo_by_id(user_id)
        admin = bool(account and account.is_admin)
        subject = Subject(user_id, admin, not account or account.appservice_id is not None)
        return book, book.effective(subject)
