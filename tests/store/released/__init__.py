"""Files that released versions wrote, which every later version must read alike."""

import tarfile
from pathlib import Path

FOLDER = Path(__file__).parent


def unpack_release(name):
    """Put a fixture's `model`, `batch` and `expected.json` in the working folder. `name` is such as "version2-grey"."""
    version, case = name.split("-")
    with tarfile.open(FOLDER / f"{case}.tar.xz") as archive:
        for member in archive:
            if member.isfile() and member.name.startswith(f"{version}/"):
                path = Path(member.name).relative_to(version)
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(archive.extractfile(member).read())
