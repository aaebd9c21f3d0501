"""The files that an HDF5 file refers to: by external links, virtual datasets and external storage."""

import glob
import os

import h5py

from rfpca_cli.sources.readers.arrays.hdf5.access import open_hdf5, places_to_look


def linked_files(path: str) -> list[str]:
    """Every place where HDF5 might look for one. No link is followed, so a broken one counts too."""
    found: list[str] = []
    with open_hdf5(path) as root:
        names: list[bytes] = []
        root.id.links.visit(names.append)
        for name in names:
            kind = root.id.links.get_info(name).type
            if kind == h5py.h5l.TYPE_EXTERNAL:
                found += places_to_look(path, os.fsdecode(root.id.links.get_val(name)[0]), "HDF5_EXT_PREFIX")
            elif kind == h5py.h5l.TYPE_HARD and isinstance(dataset := root[name], h5py.Dataset):
                found += _files_of(path, dataset)
    return found


def _files_of(path: str, dataset: h5py.Dataset) -> list[str]:
    raw = [name for name, _, _ in dataset.external or ()]
    found = [place for name in raw for place in places_to_look(path, name, "HDF5_EXTFILE_PREFIX")]
    for name in {source.file_name for source in dataset.virtual_sources()} if dataset.is_virtual else ():
        for place in places_to_look(path, name.replace("%%", "%"), "HDF5_VDS_PREFIX"):
            found += glob.glob(glob.escape(place).replace("%b", "[0-9]*")) if "%b" in name else [place]
    return found
