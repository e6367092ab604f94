"""`learned-motion train`."""

from pathlib import Path

from learned_motion.cli.config import compose, save_config
from learned_motion.training.run import train


def run(arguments: list[str]) -> None:
    config = compose("train", arguments)
    train(**config)
    save_config(config, Path(config["out"]) / "config.yaml")
