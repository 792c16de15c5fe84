"""Which device does the work. A visible accelerator gets none unless the caller asks."""

import re
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax

from jaxmsm.backends.native.library import local_devices, setting
from jaxmsm.errors import InputError

_NAME = re.compile(r"([a-z]+)(?::([0-9]{1,4}))?")
_PLATFORMS = ("cpu", "gpu", "tpu")


def devices_named(name: str) -> list[Any]:
    """A platform's name stands for all of its devices, and "gpu:1" for the second."""
    platform, number = parts.groups() if (parts := _NAME.fullmatch(name)) else (None, None)
    found = local_devices(platform) if platform else []
    if not found and platform in ("gpu", "cuda") and setting() == "cuda-emulated":
        found = local_devices("cpu")
    if chosen := found if number is None else found[int(number) : int(number) + 1]:
        return chosen

    visible = ", ".join(f"{each}:{position}" for each in _PLATFORMS for position in range(len(local_devices(each))))
    if not found and platform not in (*_PLATFORMS, "cuda", "rocm"):
        raise InputError(
            f"device must be 'cpu', 'gpu', 'tpu', one of them such as 'gpu:1', or a jax.Device; got {name!r}."
        )
    advice = "" if found else f" A {str(platform).upper()} needs its driver, and the build of JAX for it."
    raise InputError(f"There is no device {name!r} here; JAX sees {visible}.{advice}")


def name_of(device: Any) -> str:
    """For another process, which cannot be sent a `jax.Device`. None stands for `jax.default_device`, or the CPU."""
    if device is None:
        device = jax.default_device.value or ("cpu" if local_devices("cpu") else jax.default_backend())
    if isinstance(device, str):
        return device.lower()
    if not isinstance(device, jax.Device) or device not in local_devices(device.platform):
        raise InputError(f"device must be a name such as 'gpu', or a jax.Device of this process; got {device!r}.")
    return f"{device.platform}:{local_devices(device.platform).index(device)}"


def is_accelerator(name: str) -> bool:
    """Say whether a device or platform is an accelerator, or a CPU that has been told to rehearse one."""
    return not name.startswith("cpu") or setting() in ("device", "cuda-emulated")


def host() -> Any:
    """The caller's default device if that is a CPU, and else the first. None if JAX was told to use no CPU."""
    device = jax.default_device.value
    is_cpu = jax.default_backend() == "cpu" if device is None else name_of(device).startswith("cpu")
    return device if is_cpu else next(iter(local_devices("cpu")), None)


def on_host_by_default() -> AbstractContextManager[Any]:
    """JAX's own default is any accelerator that it sees, where one series runs far more slowly."""
    is_settled = jax.default_device.value is not None or jax.default_backend() == "cpu"
    return nullcontext() if is_settled else jax.default_device(host())
