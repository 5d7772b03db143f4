"""The public `Model`: a description that has passed every check."""

from typing import Self

from thetasweep.models.checks.definitions import check_model
from thetasweep.models.description.model import ModelDescription
from thetasweep.models.display.pages import model_html
from thetasweep.models.display.summary import model_summary
from thetasweep.models.parsing.convert import set_fields
from thetasweep.models.parsing.fields import frozen_subclass


@frozen_subclass
class Model(ModelDescription):
    """Species and what happens to them. Making one checks it, so an invalid one cannot exist.

    In short: `Model({"S": 99, "I": 1}, {"S + I -> 2 I": 0.01, "I ->": 0.5})`.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        check_model(self)

    @classmethod
    def checked(cls, description: ModelDescription) -> Self:
        """Check a description, without converting its fields again."""
        model = object.__new__(cls)
        set_fields(model, **vars(description))
        check_model(model)
        return model

    def __repr__(self) -> str:
        return f"<Model: {model_summary(self)}>"

    def _repr_html_(self) -> str:
        return model_html(self)
