from rfpca_cli.readers.hdf5.access import attribute

__all__ = ["attribute"]
