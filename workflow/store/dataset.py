"""The results as xarray has them."""

import json
from typing import Any

import numpy as np
import xarray


class ResultDataset(xarray.Dataset):
    """A Dataset that can be saved as netCDF, although its attributes hold nested tables."""

    __slots__ = ()

    def to_netcdf(self, *arguments: Any, **options: Any) -> Any:
        """Attributes other than text and numbers are saved as JSON."""
        attributes = {key: each if _is_plain(each) else json.dumps(each) for key, each in self.attrs.items()}
        plain = xarray.Dataset(self.data_vars, self.coords, attributes).drop_encoding()
        for name, variable in list(plain.variables.items()):
            if variable.dtype.kind in "OT":
                plain[name] = variable.copy(data=np.array(variable.values.tolist(), dtype=str).reshape(variable.shape))
        return plain.to_netcdf(*arguments, **options)


def _is_plain(attribute: Any) -> bool:
    return not (attribute is None or isinstance(attribute, bool | dict | list))
