"""Opening an HDF5 file and its members safely, and finding the filters and the other files that it needs."""

import glob
import os
from typing import Any, TypeAlias

import h5py
import numpy as np

from rfpca_cli.errors import RfpcaError, UnreadableError, install_hint
from rfpca_cli.readers.source import OWN_ATTRIBUTE

Node: TypeAlias = h5py.Group | h5py.Dataset


def open_hdf5(path: str) -> h5py.File:
    """Open a file to read, with no lock: one would shut out a program that is writing, or be refused by it."""
    failures = []
    # The last is for a file that this process already has open, with its lock.
    for options in ({"locking": False}, {"locking": False, "swmr": True}, {}):
        try:
            return h5py.File(path, "r", **options)
        except OSError as error:
            failures.append(error)
    if "already open for write" in str(failures[0]):
        raise UnreadableError(
            "another program is writing it, or stopped without closing it",
            "Wait until it is finished. After a crash, run: h5clear -s FILE",
        )
    if "truncated file" in str(failures[0]):
        raise UnreadableError("the file is cut short, or still being written")
    raise failures[0]


def member(group: h5py.Group, name: str) -> Any:
    """A group's member, or None if it is absent, damaged or a broken link."""
    try:
        return group[name]
    except (KeyError, OSError, RuntimeError, ValueError):
        return None


def attribute(node: Node, name: str) -> object:
    """An attribute, or None if it is absent or unreadable. One value is unwrapped, and bytes become text."""
    try:
        value = node.attrs.get(name)
    except (OSError, TypeError, ValueError, RuntimeError):
        return None
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.flat[0]
    return value.decode(errors="replace") if isinstance(value, bytes) else value


def load_filters(name: str) -> None:
    try:
        import hdf5plugin  # noqa: F401 (importing it registers the filters)
    except ImportError:
        raise RfpcaError(f"{name} is compressed with an HDF5 plug-in", install_hint("formats")) from None


def needs_plugin(name: str, dataset: h5py.Dataset) -> bool:
    """Whether a dataset has a filter that h5py does not bring. Any such filter is loaded."""
    properties = dataset.id.get_create_plist()
    filters = [properties.get_filter(at)[0] for at in range(properties.get_nfilters())]
    if not all(map(h5py.h5z.filter_avail, filters)):
        load_filters(name)
    for number in filters:
        if not h5py.h5z.filter_avail(number):
            raise UnreadableError(f"it needs HDF5 filter {number}", "Install that filter, and set HDF5_PLUGIN_PATH.")
    return any(number >= h5py.h5z.FILTER_RESERVED and number != h5py.h5z.FILTER_LZF for number in filters)


def search_paths(path: str, file_name: str, variable: str) -> list[str]:
    """Where HDF5 looks for a file that `path` refers to, in its order. `variable` may name further folders.

    HDF5 splits that at colons, on Windows too. It then tries the whole value, which is how a prefix with a drive
    letter works, and only there does it replace a leading ${ORIGIN}.
    """
    home = os.path.dirname(os.path.abspath(path))
    prefix = os.environ.get(variable, "")
    whole = home + prefix.removeprefix("${ORIGIN}") if prefix.startswith("${ORIGIN}") else prefix
    folders = [*filter(None, [*prefix.split(":"), whole]), home, "", os.path.dirname(os.path.realpath(path))]
    if os.path.isabs(file_name):
        return [file_name, *(os.path.join(folder, os.path.basename(file_name)) for folder in folders)]
    return [os.path.join(folder, file_name) for folder in folders]


def linked_files(path: str) -> list[str]:
    """Every path at which HDF5 might look for an external link, a virtual source or external storage.

    No link is followed, so a broken one counts too.
    """
    found: list[str] = []
    with open_hdf5(path) as root:
        if str(attribute(root, OWN_ATTRIBUTE)) == "model":  # it has many datasets, and is read from no other file
            return []
        names: list[bytes] = []
        root.id.links.visit(names.append)
        for name in names:
            link_type = root.id.links.get_info(name).type
            if link_type == h5py.h5l.TYPE_EXTERNAL:
                file_name, _ = root.id.links.get_val(name)
                found += search_paths(path, os.fsdecode(file_name), "HDF5_EXT_PREFIX")
            elif link_type == h5py.h5l.TYPE_HARD and isinstance(root[name], h5py.Dataset):
                found += _files_of(path, root[name])
    return found


def _files_of(path: str, dataset: h5py.Dataset) -> list[str]:
    raw = [name for name, _, _ in dataset.external or ()]
    found = [place for name in raw for place in search_paths(path, name, "HDF5_EXTFILE_PREFIX")]
    sources = dataset.virtual_sources() if dataset.is_virtual else ()
    for name in {source.file_name for source in sources}:  # %b stands for any number, and %% for %
        for place in search_paths(path, name.replace("%%", "%"), "HDF5_VDS_PREFIX"):
            found += glob.glob(glob.escape(place).replace("%b", "[0-9]*")) if "%b" in name else [place]
    return found
