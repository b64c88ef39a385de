"""`python -m benchmarks [TOPIC ...]` runs the benchmarks, each in a process of its own."""

import subprocess
import sys
from pathlib import Path

TOPICS = sorted(
    path.stem
    for path in Path(__file__).parent.glob("[a-z]*.py")
    if "\ndef main(" in path.read_text()
)

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(TOPICS):
        sys.exit(f"There is no benchmark {min(unknown)!r}. Choose from: {', '.join(TOPICS)}.")
    failed = []
    for topic in sys.argv[1:] or TOPICS:
        print(f"\n== {topic}", flush=True)
        if subprocess.run([sys.executable, "-m", f"benchmarks.{topic}"]).returncode:
            failed.append(topic)
    sys.exit(f"Failed: {', '.join(failed)}" if failed else 0)
