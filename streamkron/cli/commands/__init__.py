"""The subcommands. Each module has ``register(commands)``, and imports nothing heavy until it runs."""
