"""The picture of `rba demo`, under the name that programs import."""

from rba.data.synthetic.demo_scene import COW_AT, draw_scene

__all__ = ["COW_AT", "draw_scene"]
