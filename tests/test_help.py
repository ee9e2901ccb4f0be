import re

import pytest

from nosgate.cli.main import main


def _printed(capsys: pytest.CaptureFixture[str], *arguments: str) -> str:
    with pytest.raises(SystemExit):
        main(arguments)
    return "".join(capsys.readouterr())


def test_help_lists_every_command_once_with_the_owners_and_analysts_first(capsys):
    listed = re.findall(r"^  (\w+)  ", _printed(capsys, "--help"), re.MULTILINE)
    accepted = re.findall(r"\w+", _printed(capsys, "no-such-command").partition("choose from")[2])
    assert sorted(listed) == sorted(accepted)
    assert listed.index("status") < listed.index("analyze") < listed.index("reproduce") < listed.index("audit")


def test_a_commands_help_names_that_command(capsys):
    assert _printed(capsys, "analyze", "--help").startswith("usage: nosgate analyze [-h]")
