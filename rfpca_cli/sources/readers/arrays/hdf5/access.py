"""Opening an HDF5 file safely, and finding the filters and the other files that it needs."""

import os

import h5py

from rfpca_cli.errors import RfpcaError, UnreadableError, install_hint


def open_hdf5(path: str) -> h5py.File:
    """Takes no lock: we only read, and a lock would shut out a program that is writing, or be refused by it."""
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


def load_filters(name: str) -> None:
    try:
        import hdf5plugin  # noqa: F401 (importing it registers the filters)
    except ImportError:
        raise RfpcaError(f"{name} is compressed with an HDF5 plug-in", install_hint("formats")) from None


def needs_plugin(name: str, dataset: h5py.Dataset) -> bool:
    properties = dataset.id.get_create_plist()
    filters = [properties.get_filter(at)[0] for at in range(properties.get_nfilters())]
    if not all(map(h5py.h5z.filter_avail, filters)):
        load_filters(name)
    for number in filters:
        if not h5py.h5z.filter_avail(number):
            raise UnreadableError(f"it needs HDF5 filter {number}", "Install that filter, and set HDF5_PLUGIN_PATH.")
    return any(number >= h5py.h5z.FILTER_RESERVED and number != h5py.h5z.FILTER_LZF for number in filters)


def virtual_source_path(virtual: h5py.Dataset, file_name: str) -> str | None:
    """Look for a source where HDF5 will, in its order.

    HDF5 splits HDF5_VDS_PREFIX at colons, on Windows too. It then tries the whole value, which is how a prefix with a
    drive letter works, and only there does it replace a leading ${ORIGIN}.
    """
    if file_name == ".":
        return str(virtual.file.filename)
    home, prefix = os.path.dirname(os.path.abspath(virtual.file.filename)), os.environ.get("HDF5_VDS_PREFIX", "")
    whole = home + prefix.removeprefix("${ORIGIN}") if prefix.startswith("${ORIGIN}") else prefix
    folders = [
        *filter(None, [*prefix.split(":"), whole]),
        home,
        "",
        os.path.dirname(os.path.realpath(virtual.file.filename)),
    ]
    tail = os.path.basename(file_name) if os.path.isabs(file_name) else file_name
    places = [file_name] * os.path.isabs(file_name) + [os.path.join(folder, tail) for folder in folders]
    return next(filter(os.path.exists, places), None)
