"""Run `python evaluate.py --help` for the keys. Installed, this is `cadtorch-evaluate`."""

from cadtorch._cli.commands import evaluate

if __name__ == "__main__":
    evaluate()
