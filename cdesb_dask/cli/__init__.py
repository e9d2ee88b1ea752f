"""The command line. Heavy imports wait until a command runs, so that --help is quick."""


def main() -> None:
    from cdesb_dask.cli.commands import app

    app(prog_name="cdesb")
