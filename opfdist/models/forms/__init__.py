"""The forms of the power flow. Each module has a `FORM`, and its name is in `MODELS`."""

from importlib import import_module

from opfdist.models.forms.base import Form


def find_form(name: str) -> Form:
    form: Form = import_module(f"{__name__}.{name}").FORM
    return form
