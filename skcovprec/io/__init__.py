"""Tables, rasters and models in files. Tables and rasters need the extra `[io]`."""

from skcovprec.io._models import load_model, save_model
from skcovprec.io._raster_reader import read_raster
from skcovprec.io._raster_writer import write_raster
from skcovprec.io._table_writer import write_table
from skcovprec.io._tables import read_table

__all__ = ["load_model", "read_raster", "read_table", "save_model", "write_raster", "write_table"]
