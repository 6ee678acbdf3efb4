from fastkf._kernels.status import Flag, Status

__all__ = ["Flag", "Status"]
