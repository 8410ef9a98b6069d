"""The pdlyap command. Heavy modules load only once a command needs them."""

import signal
import sys
from collections.abc import Sequence

from pdlyap.cli import console
from pdlyap.cli.arguments import parse
from pdlyap.parallel import job, signals
from pdlyap.parallel.startup import split_arguments, start_petsc


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit code. It takes over this process's signals and output."""
    own, petsc = split_arguments(sys.argv[1:] if argv is None else argv)
    code, job.is_command = 0, True
    try:
        arguments = parse(own, petsc)
        if arguments.checkpoint:
            signals.listen()
        results = console.reserve_stdout() if arguments.json else sys.stdout
        with job.loading_modules():
            start_petsc(petsc)
            from pdlyap.cli.commands import execute
        with console.messages(job.is_first(), arguments.quiet):
            report = execute(arguments)
        if job.is_first():
            console.print_result(report.as_json() if arguments.json else report.as_text(), results)
    except (Exception, KeyboardInterrupt) as error:
        code, message = console.describe(error)
        job.fail(code, message)
        # Once one rank has exited, the launcher ends the others, and would report that instead.
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
    job.finish()
    return code
