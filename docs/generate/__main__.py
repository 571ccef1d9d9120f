"""python -m docs.generate [FOLDER NAME]: store a run's results under NAME, if one is given, and update the manual."""

import sys

from docs.generate.pages import stale_pages
from docs.generate.plots import draw, drawings, stale_plots
from docs.generate.stored import store

if len(sys.argv) not in (1, 3):
    sys.exit(__doc__)
if len(sys.argv) == 3:
    store(*sys.argv[1:])
for page, text in stale_pages():
    page.write_text(text, encoding="utf-8")
    print("Updated", page.name)
for plot in list(stale_plots() if len(sys.argv) == 3 else drawings()):
    draw(plot)
    print("Drew", plot.name)
