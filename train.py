"""Run `python train.py --help` for the keys. Installed, this is `cadtorch-train`."""

from cadtorch._cli.commands import train

if __name__ == "__main__":
    train()
