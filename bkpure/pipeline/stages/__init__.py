"""The stages of an analysis. Each is a record of what it reads; `wiring` fills the records from a configuration."""
