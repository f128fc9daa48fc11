"""The device, processes and precision of a run."""

import os

from accelerate import Accelerator, DistributedDataParallelKwargs
from accelerate.utils import patch_environment

from rba.errors import RbaError
from rba.inference.runtime.devices import choose_device, choose_mixed_precision
from rba.inference.runtime.processes import is_launched, join_processes, needs_cpu_group
from rba.training.settings import RunSettings
from rba.utils.compat import forget_earlier_accelerator


def start_accelerator(settings: RunSettings) -> Accelerator:
    device = None if settings.device is None else choose_device(settings.device)
    on_cpu = needs_cpu_group() if device is None else device.type == "cpu"
    on_cpu |= os.environ.get("ACCELERATE_USE_CPU", "").lower() in ("1", "true", "yes")
    forget_earlier_accelerator(keep_processes=is_launched())
    try:
        # accelerate takes a device from its environment alone.
        with patch_environment(**{} if device is None else {"accelerate_torch_device": str(device)}):
            in_use = join_processes(on_cpu).device
        return Accelerator(
            cpu=on_cpu,
            mixed_precision=choose_mixed_precision(settings.mixed_precision, in_use),
            log_with=list(settings.log_with) or None,
            project_dir=settings.out,
            kwargs_handlers=[DistributedDataParallelKwargs(find_unused_parameters=True, broadcast_buffers=False)],
        )
    except ValueError as error:
        raise RbaError(f"accelerate cannot start: {error}") from error
