"""A figure for a paper, with its data and a LaTeX table: python figure.py [scenes]"""

import sys

import cadtorch

scenes = int(sys.argv[1]) if len(sys.argv) > 1 else 64
detectors = {"Cooperative": cadtorch.CAD(), "Each AP alone": cadtorch.MLLocal()}
sweep = {"pilot_length": [12, 16, 20], "antennas": [4, 16]}

results = cadtorch.compare(detectors, cadtorch.scenarios.urban(), scenes, sweep=sweep, threshold="auto")
print(results)
print(results.difference("Cooperative", "Each AP alone", "equal_error_rate")[0])
folder = results.save("outputs/figure", y="equal_error_rate")

figure = results.plot("equal_error_rate")  # a Matplotlib figure, to change as you like
figure.axes[0].axhline(0.05, color="black", linewidth=0.6)
figure.savefig(folder / "with_target.pdf")
figure.savefig("figure.png")
