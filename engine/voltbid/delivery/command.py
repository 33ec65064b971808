"""Delivery by a program of the user's own."""

import os
import shutil
import signal
import subprocess
import tempfile
from contextlib import suppress
from pathlib import Path

from pydantic import Field, ValidationInfo, field_validator

from voltbid.delivery.channel import DeliveryChannel, NoAnswerError, Receipt, Submission
from voltbid.output import write_files
from voltbid.settings import Settings
from voltbid.site.fields import Positive

# From sysexits.h, which no shell or interpreter gives by accident, as they do 1 and 2.
_REJECTED, _NO_VERDICT = 65, 75
_MOST_OUTPUT_BYTES = 2000


class CommandOptions(Settings):
    command: tuple[str, ...] = Field(min_length=1)
    """The program and its arguments. It is run without a shell."""
    timeout_s: Positive = 20.0
    """The program is stopped after this many seconds, or at the gate if that is sooner."""

    @field_validator("command", mode="before")
    @classmethod
    def _as_a_list(cls, command: object) -> object:
        if isinstance(command, str):
            raise ValueError('write the program and its arguments as a list: ["./send", "--live"].')
        return command

    @field_validator("command")
    @classmethod
    def _find_program(cls, command: tuple[str, ...], info: ValidationInfo) -> tuple[str, ...]:
        folder: Path = (info.context or {}).get("folder", Path())
        program = str((folder / command[0]).absolute()) if os.sep in command[0] else command[0]
        if not (found := shutil.which(program)):
            raise ValueError(
                f"{program} is not a program that can be run. Check its path and mode."
            )
        return found, *command[1:]


class CommandDelivery(DeliveryChannel):
    """Run a program, with the folder of the bid's files as its last argument."""

    Options = CommandOptions
    options: CommandOptions

    def send(self, submission: Submission, seconds_left: float) -> Receipt:
        limit_s = min(self.options.timeout_s, seconds_left)
        labels = {"key": submission.key, **submission.labels}
        with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile() as output:
            write_files(Path(folder), submission.files)
            with subprocess.Popen(
                [*self.options.command, folder],
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                env=os.environ | {f"VOLTBID_{k.upper()}": str(text) for k, text in labels.items()},
                start_new_session=True,
            ) as process:
                try:
                    code = process.wait(limit_s)
                except subprocess.TimeoutExpired:
                    raise NoAnswerError(f"the command was stopped after {limit_s:.3g} s") from None
                finally:
                    # Whatever it started must not send after the gate either.
                    with suppress(ProcessLookupError, PermissionError):
                        os.killpg(process.pid, signal.SIGKILL)
            output.seek(max(output.seek(0, os.SEEK_END) - _MOST_OUTPUT_BYTES, 0))
            last_line = output.read().decode(errors="replace").strip().rpartition("\n")[2]
        if code == 0:
            return Receipt("accepted", last_line)
        if code in (_REJECTED, _NO_VERDICT):
            return Receipt("rejected" if code == _REJECTED else "sent", last_line)
        # A signal may have ended it after it had submitted.
        failure = NoAnswerError if code < 0 else OSError
        raise failure(f"the command exited with {code}. {last_line}".strip())
