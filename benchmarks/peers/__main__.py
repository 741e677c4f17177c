import importlib
import sys

GROUPS = (
    *("simulation", "batches", "seasonal", "stiff"),
    *("control", "calibration", "sampling", "dimensions", "provinces"),
)

if unknown := set(sys.argv[1:]) - set(GROUPS):
    sys.exit(f"unknown group {min(unknown)}; choose from {', '.join(GROUPS)}")
print("| Work | Peer | tbframe | Peer's | Ratio | Target | Accuracy |\n" + "|---" * 7 + "|")
for group in sys.argv[1:] or GROUPS:
    for row in importlib.import_module(f"benchmarks.peers.{group}").rows():
        print(row, flush=True)
