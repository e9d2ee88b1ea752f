"""Tables in text, as people and programs save them.

`lines` decodes a file into blocks of whole rows, and `header` finds its delimiter and column names.
`cells` splits the rows, `numbers` settles each column's type, and `delimited` puts these together.
"""

from cdesb_dask.catalogs.tables.text.delimited import TextPart, open_part, scan_text

__all__ = ["TextPart", "open_part", "scan_text"]
