"""How much costly work this process has done, whether or not the result was kept.

The simulator holds it against what the writes called for. Threads may lose each other's counts.
"""

from collections import Counter

work: Counter[str] = Counter()
