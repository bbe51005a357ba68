"""The configured chain of stages behind the commands."""
