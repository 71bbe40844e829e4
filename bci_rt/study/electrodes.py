"""The score against the number of electrodes, each set under its own reference."""

from typing import Any

from bci_rt.offline.electrodes.evidence import Evidence, gather_evidence
from bci_rt.offline.electrodes.ranking import Ranking, largest_stream, rank
from bci_rt.offline.replay import Progress
from bci_rt.recordings.playlist import Playlist
from bci_rt.settings import Settings
from bci_rt.study.curves import automatic_settings, learning_curve
from bci_rt.study.epochs import calibration_ticks, extract_epochs, split_epochs
from bci_rt.study.outcome import Point, deciding_score
from bci_rt.study.workspace import Workspace

_COUNTS = [4 * 2**doubling for doubling in range(9)]
_TOLERANCE = 0.02  # of the score, that the count on the map may give up
_SCORES = ("correlation", "cosine_mean", "rmse")


def study_electrodes(
    playlist: Playlist,
    settings: Settings,
    limb: str,
    train: float,
    asked: int | None,
    with_all: Point,
    workspace: Workspace,
    progress: Progress,
) -> dict[str, Any]:
    """Rank the electrodes on the calibration, and test the default learner on the best few of each stream.

    The choice is that of the `asked` count, or else of the smallest that is about as good as the best.
    """
    settings = settings.model_copy(update={"model": automatic_settings("default", settings.model)})
    ranking = _ranking(playlist, settings, train, workspace, progress)
    most, curve = largest_stream(ranking.layout), []
    for count in sorted(count for count in {*_COUNTS, asked or most} if count < most):
        name = f"{count} electrodes"
        if saved := workspace.load(name):
            scores = saved.header
        else:
            narrowed = _with_best(ranking, count, playlist, settings)
            scores = _scores(_tested(narrowed, settings, limb, train, workspace.first_prior, progress))
            workspace.save(name, scores, {})
        curve.append({"electrodes": count} | {key: scores[key] for key in _SCORES})
    curve.append({"electrodes": most} | _scores(with_all))
    score = deciding_score(playlist.model.limbs[limb])
    enough = max(point[score] for point in curve) - _TOLERANCE
    count = asked or next(point["electrodes"] for point in curve if point[score] >= enough)
    return {"count": count, **ranking.summary(count), "curve": curve}


def _ranking(playlist: Playlist, settings: Settings, train: float, workspace: Workspace, progress: Progress) -> Ranking:
    layout = playlist.model.layout
    if saved := workspace.load("ranking"):
        return Ranking(layout, saved.arrays["ranks"], saved.arrays["influence"], saved.arrays["healthy"])
    ticks = calibration_ticks(playlist.ticks_per_file, train)

    def calibrate(ranking: Ranking, count: int) -> Evidence:
        return gather_evidence(_with_best(ranking, count, playlist, settings), settings, ticks, progress)

    ranking = rank(layout, [gather_evidence(playlist, settings, ticks, progress)]).refined(1, calibrate)
    workspace.save("ranking", {}, {"ranks": ranking.ranks, "influence": ranking.influence, "healthy": ranking.healthy})
    return ranking


def _with_best(ranking: Ranking, count: int, playlist: Playlist, settings: Settings) -> Playlist:
    model = ranking.untrained(count, playlist.model, settings.features)
    return Playlist(playlist.recordings, settings, playlist.wanted, model)


def _tested(
    playlist: Playlist, settings: Settings, limb: str, train: float, first_prior: bool, progress: Progress
) -> Point:
    first, second = split_epochs(extract_epochs(playlist, settings, limb, progress), playlist.ticks_per_file, train)
    step = playlist.model.layout.step
    block = settings.model.block(step)
    (point,), _ = learning_curve("default", first, second, settings.model, block, [len(first)], step, first_prior)
    return point


def _scores(point: Point) -> dict[str, Any]:
    return {key: point.stored()[key] for key in _SCORES}
