from rfpca_cli.readers.source import Unpacked, scratch_file

__all__ = ["Unpacked", "scratch_file"]
