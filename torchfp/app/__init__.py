"""The command. `cli` reads the command line without importing torch; `job` runs one config."""
