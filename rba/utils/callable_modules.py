"""`rba.finetune` must be a module, for `accelerate launch -m`, and everybody expects it to be the function."""

import inspect
import sys
from collections.abc import Callable
from types import ModuleType


class CallableModule(ModuleType):
    __wrapped__: Callable[..., object]

    def __call__(self, *arguments: object, **options: object) -> object:
        return self.__wrapped__(*arguments, **options)


def make_callable(module_name: str, function: Callable[..., object]) -> None:
    module = sys.modules[module_name]
    vars(module).update(__wrapped__=function, __signature__=inspect.signature(function), __doc__=function.__doc__)
    module.__class__ = CallableModule
