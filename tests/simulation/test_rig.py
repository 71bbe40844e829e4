import json
import signal
import subprocess

from tests.lab import CLI, ROOT, Daemon

CLINICAL = ROOT / "config" / "wimagine.toml"


def test_the_rig_reaches_a_daemon_over_lsl_and_zeromq_and_outlasts_its_restart(lsl, tmp_path):
    with Daemon(
        tmp_path, CLINICAL, "--arm", model__block_seconds=1, model__max_factors=2, simulation__channels=16
    ) as daemon:
        command = [*CLI, "simulate", CLINICAL, "--minutes=5", "--json", *daemon.settings]
        with subprocess.Popen(command, stdout=subprocess.PIPE) as rig:
            try:
                daemon.until(lambda status: status["model"] >= 2, 120)
                assert daemon.stop() == 0
                before = daemon.tap.commands[-1]["model"]
                daemon.start(CLINICAL, "--resume", "--arm")  # the rig outlasts it, and shows which origin to resume
                daemon.until(lambda status: status["model"] > before + 1, 120)
            finally:
                rig.send_signal(signal.SIGINT)
            assert json.loads(rig.communicate(timeout=120)[0])["model"] > before >= 2
        assert "(simulated)" in daemon.log.read_text()
        assert {command["origin"] for command in daemon.tap.commands if command["status"] == "active"} == {"simulated"}
        assert json.loads(next(tmp_path.glob("sessions/*/session.json")).read_text())["origin"] == "simulated"
        assert any(
            command["assistance"] and any(map(any, command["delta"].values())) for command in daemon.tap.commands
        )
