"""Joining the other processes of a distributed run."""

import os
import socket
from typing import Any

import jax

from jemto.backend import private_jax
from jemto.errors import JemtoError, whole

_WAIT_MS = 300_000


def join(coordinator: str | None, processes: int | None, process_id: int | None, local_devices: str | None) -> None:
    """Join through `jax.distributed`. `local_devices` lists this process's GPUs on its machine, such as "0,1"."""
    if len({value is None for value in (coordinator, processes, process_id)}) > 1:
        raise JemtoError("give --coordinator, --processes and --process-id together")
    own = None if local_devices is None else [whole("--local-devices", part) for part in local_devices.split(",")]
    # With explicit values there is no cluster to look for, and the service listens only where it was told.
    explicit: dict[str, Any] = {"cluster_detection_method": "deactivate", "coordinator_bind_address": coordinator}
    try:
        jax.distributed.initialize(coordinator, processes, process_id, own, **(explicit if coordinator else {}))
    except (ValueError, RuntimeError) as error:
        raise JemtoError(f"could not join the other processes: {error}") from error
    if processes and process_id is not None and own is None and "JAX_LOCAL_DEVICE_IDS" not in os.environ:
        gpu = own_gpu(_machines(processes, process_id), process_id)
        for platform in ("cuda", "rocm") if gpu is not None else ():
            jax.config.update(f"jax_{platform}_visible_devices", str(gpu))


def own_gpu(machines: list[str], process_id: int) -> int | None:
    """Processes that see the same GPUs take one each, in order. None for a process that has them to itself."""
    mine = machines[process_id]
    return machines[:process_id].count(mine) if machines.count(mine) > 1 else None


def _machines(processes: int, process_id: int) -> list[str]:
    """Each process's host and visible GPUs. The exchange must come before JAX opens any device."""
    client = private_jax.cluster_client()
    visible = [os.environ.get(f"{name}_VISIBLE_DEVICES") for name in ("CUDA", "ROCR", "HIP")]
    client.key_value_set(f"jemto/machine/{process_id}", f"{socket.gethostname()} {visible}")
    return [client.blocking_key_value_get(f"jemto/machine/{other}", _WAIT_MS) for other in range(processes)]
