"""Replay on the public recordings that have real targets."""

import json
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path


def replay(*arguments: object) -> dict:
    command = [sys.executable, "-m", "bci_rt", "replay", "--json", *map(str, arguments)]
    return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)


def recordings(data: Path) -> Iterator[str]:
    for model in ("strength=auto", "strength=0.1", "penalty=none"):
        result = replay(data / "gripforce", "--target=MOV_RIGHT", "--set=model.block_seconds=2", f"--set=model.{model}")
        yield f"gripforce, {model}: r {result['pearson'][0]:.2f}, {result['sparsity']:.0%} of the channels dropped"
    for subject, train in (("S001", 2 / 3), ("S032", 0.7)):
        files = sorted((data / "physionet").glob(f"{subject}*.edf"))
        for model in ("strength=auto", "penalty=none"):
            result = replay(*files, "--states=annotations", f"--train={train}", f"--set=model.{model}")
            yield (
                f"physionet {subject}, {len(files)} files, {model}: accuracy {result['accuracy']:.2f}, "
                f"F-score {result['f_score']:.2f}, {result['sparsity']:.0%} of the channels dropped"
            )
