"""The ways in which a runtime fails."""

from opfdist.errors import InputError


class WorkerError(RuntimeError):
    """A worker is lost for good. The message says which agents it held."""


class CannotSend(InputError):
    """The parts hold something that cannot reach a worker."""


class CannotStart(WorkerError):
    """The system refuses another process."""


class LinkLost(Exception):
    """A worker stopped answering. The message says how, as in "was killed by SIGKILL"."""


class SidesLost(WorkerError):
    """A dead worker's agents were built again, but the run was too long to replay. The method must begin again."""


class MissingModule(Exception):
    """A worker cannot import a module that a request refers to. The message is the module's name."""
