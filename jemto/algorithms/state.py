"""The import path of release 0.1.0."""

from jemto.core.state import Batch, Outcome, Proposal, State, Tasks

__all__ = ["Batch", "Outcome", "Proposal", "State", "Tasks"]
