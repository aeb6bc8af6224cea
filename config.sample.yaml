# limitbot's configuration. `limitbot init` writes it with your values; the bot never changes it.
# Put IDs and aliases in quotes: YAML gives @, ! and # meanings of their own.
# Durations read as 0, 90s, 15m, 72h or 7d.
#
# Each secret (admin_token, as_token, hs_token, database) can instead come from a file, as in
# as_token_file: /run/secrets/as_token, or from the environment, as in LIMITBOT_AS_TOKEN.

homeserver:
  # Where the bot reaches Synapse's client and admin APIs.
  address: http://localhost:8008
  # Synapse's server_name.
  domain: example.org
  # A server admin's access token. If empty, the bot's own account must be a server admin.
  admin_token:

appservice:
  # Where Synapse reaches the bot: the url in registration.yaml.
  address: http://localhost:29330
  # Where the bot listens.
  hostname: 127.0.0.1
  port: 29330
  # These four must agree with registration.yaml. The as_token can act as any local user.
  id: limitbot
  bot_username: limitbot
  as_token: ...
  hs_token: ...
  # Set to false if registration.yaml has org.matrix.msc3202: false, as on a large server.
  device_events: true

# sqlite:<path relative to this file>, or postgres://user:password@host/name
database: sqlite:limitbot.db

# A room ID or alias, joined once the bot is invited.
# If empty, the bot creates a room and invites the admins.
management_room:

# The only people whose commands count.
admins: ["@me:example.org"]

rooms:
  # From the warning until a user is taken out of rooms they already had.
  grace: 24h
  # IDs or aliases of rooms that are never counted and never left.
  protected: []

devices:
  # The most devices that anyone who is not exempt may have: 30 or lower, or null for no cap.
  cap: 30
  # From the warning until devices are logged out.
  grace: 72h
  # What the gate does with a login at the limit. refuse: turn it away.
  # replace: let it in, then warn and log out the least recently used device.
  at_limit: refuse
  # Refuse with ORG_MATRIX_MSC4342_M_TOO_MANY_DEVICES in place of M_TOO_MANY_DEVICES.
  unstable_errcode: false

# Who is outside the server-wide limits and the cap. Appservice users always are.
exempt:
  server_admins: true
  # User IDs, or globs such as "@bot_*:example.org".
  users: []

# How often to check everyone, in case an event was missed. 0 turns the timer off.
sweep_interval: 1h

# Warn, remove and refuse nothing, and post in the management room what would happen.
dry_run: false

# Allow !user create, reset-password and login, which post a password or a token.
credential_commands: false
