"""The input `model` of a stage, in any of the forms in which a `PhotoZ` is kept."""

import os
from pathlib import Path
from typing import Any

from rail.core.data import DataHandle
from rail.core.stage import RailStage

from cdesb_dask.api.photoz import PhotoZ
from cdesb_dask.errors import InputError


class TakesModel(RailStage):
    """The base of stages whose `model` may be a `PhotoZ`, its pickle, or a saved model's folder."""

    name = "CDESBModelStage"
    model: PhotoZ

    @property
    def _model_id(self) -> int:
        """A number that tells models apart, and that an ancillary table can hold."""
        return int(self.model._fingerprint[:7], 16)

    def set_data(self, tag: str, data: Any, path: str | None = None, do_read: bool = True) -> Any:
        """Attach data to the stage, as RAIL does. A model's folder is left for `open_model`.

        Parameters
        ----------
        tag : str
            The name of the data among the stage's inputs and outputs.
        data : object
            The data, or a handle of it.
        path : str, optional
            The file that holds the data.
        do_read : bool, default=True
            Whether to read the file now.

        Returns
        -------
        object
            The data, if it has been read.
        """
        is_folder = tag == "model" and _folder(data) is not None
        return super().set_data(tag, data, path, do_read and not is_folder)

    def open_model(self, tag: str = "model", **kwargs: Any) -> PhotoZ:
        """Load the stage's model, and keep it as `self.model`.

        Parameters
        ----------
        tag : str, default="model"
            The name of the model among the stage's inputs.
        **kwargs
            Under the key `tag`, a `PhotoZ`, its pickle, a saved model's folder, or a handle of any.

        Returns
        -------
        PhotoZ
            The model.
        """
        given = kwargs.get(tag)
        if given in (None, "None") and self.get_aliased_tag(tag) in self.data_store:
            given = self.get_handle(tag)  # from a stage that this one is connected to
        if folder := _folder(given):
            model = PhotoZ.load(folder)
        else:
            given = str(given) if isinstance(given, Path) else given
            model = super().open_model(tag, **{tag: given})
        if not isinstance(model, PhotoZ):
            state = "missing" if model is None else f"a {type(model).__name__}"
            raise InputError(
                f"The model of {self.instance_name} is {state}. Give the output of CDESBInformer, "
                "a fitted PhotoZ, or the folder of a saved model."
            )
        self.model = model
        return model


def _folder(model: Any) -> Path | None:
    """Return the folder that a path or an unread handle names, if it is one."""
    if isinstance(model, DataHandle):
        model = None if model.has_data else model.path
    if not isinstance(model, str | Path):
        return None
    path = Path(os.path.expandvars(model))
    return path if path.is_dir() else None
