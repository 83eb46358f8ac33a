"""The config: its keys, its file, and the model's objects that follow from it."""

from .config import Config, load_config, load_stack, parse_config

__all__ = ["Config", "load_config", "load_stack", "parse_config"]
