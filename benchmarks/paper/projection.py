"""What the options of `rfpca project` do for a nearest-neighbour classifier."""

from pathlib import Path

from benchmarks.common import print_table
from tests.data.neighbours import auslan_split, faces_split, neighbour_error


def options(scratch: Path, *, quick: bool) -> None:
    rows = []
    for name, split in list({"AUSLAN": auslan_split, "ORL faces": faces_split}.items())[: 1 if quick else None]:
        for share in (0.9,) if quick else (0.9, 0.99):
            whitened, plain = (
                neighbour_error(scratch, split(), ["--rank", share, *more]) for more in ([], ["--no-whiten"])
            )
            rows.append([name, share, *plain[1:], f"{whitened[0]:.0%}", f"{plain[0]:.0%}"])
    print_table(
        "Nearest-neighbour error", ["data", "`--rank`", "size", "variance kept", "error", "`--no-whiten`"], rows
    )
