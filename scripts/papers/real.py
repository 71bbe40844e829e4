"""Replay on the public recordings that have real targets."""

import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from statistics import mean


def replay(*arguments: object) -> dict:
    command = [sys.executable, "-m", "bci_rt", "replay", "--json", *map(str, arguments)]
    return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)


def recordings(data: Path) -> Iterator[str]:
    for prior in ("auto", "none"):
        chosen = f"--set=model.prior={prior}"
        yield f"prior {prior}"
        result = replay(data / "gripforce", "--target=MOV_RIGHT", "--set=model.block_seconds=2", chosen)
        yield f"  gripforce: r {result['pearson'][0]:.2f}, {result['sparsity']:.0%} of the channels dropped"
        for subject, train in (("S004", 2 / 3), ("S001", 2 / 3), ("S032", 0.7)):
            files = sorted((data / "physionet").glob(f"{subject}*.edf"))
            result = replay(*files, "--states=annotations", f"--train={train}", chosen)
            yield f"  physionet {subject}: accuracy {result['accuracy']:.3f}, F-score {result['f_score']:.3f}"
        for person in (1, 2):
            first, *later = (data / "myo" / f"person{person}_session{session}.npz" for session in (1, 2, 3))
            options = "--target=target", "--set=features.reference=none", chosen
            with tempfile.TemporaryDirectory() as folder:
                model = Path(folder) / "model.npz"
                replay(first, "--train=1", f"--save-model={model}", *options)
                for path in later:
                    result = replay(path, f"--model={model}", *options)
                    correlation = mean(r for r in result["pearson"] if r is not None)
                    yield f"  myo {path.stem}: r {correlation:.3f}, cosine {result['cosine']['mean']:.3f}"
