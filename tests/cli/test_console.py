import logging

from bids_app.cli.console import Terminal

logger = logging.getLogger("bids_app.test")


def test_users_text_is_shown_as_text_and_kept_in_the_log(tmp_path, capsys):
    with Terminal() as terminal:
        terminal.keep_log(tmp_path, "group")
        logger.warning("[bold]x[/bold] \x1b[2J")
        logger.debug("a detail")
    assert capsys.readouterr() == ("", "Warning: [bold]x[/bold] ?[2J\n")
    assert "a detail" in terminal.log_file.read_text()


def test_only_a_terminal_gets_a_progress_bar(monkeypatch, capsys):
    for is_terminal in (True, False):
        monkeypatch.setenv("TTY_COMPATIBLE", str(int(is_terminal)))
        monkeypatch.setenv("TERM", "xterm")
        with Terminal() as terminal:
            terminal.show_progress(3, 7, "fit, hemi-L")
        assert ("3/7" in capsys.readouterr().out) == is_terminal
