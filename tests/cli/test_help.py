"""Every command's help and usage errors, which break when typer and click disagree."""

import pytest

from bci_rt.cli.main import app

COMMANDS = [command.callback.__name__ for command in app.registered_commands]


def test_the_program_lists_its_commands_and_tells_its_version(cli):
    assert set(COMMANDS) <= set(cli("--help").out.split())
    assert cli("--version").out.startswith("bci-rt ")


@pytest.mark.parametrize("command", COMMANDS)
def test_each_command_has_help_and_refuses_an_unknown_option(cli, command):
    assert f"bci-rt {command}" in cli(command, "--help").out
    assert "--unknown" in cli(command, "--unknown", code=2).err


def test_a_missing_argument_is_named(cli):
    assert "Missing argument" in cli("inspect", code=2).err
