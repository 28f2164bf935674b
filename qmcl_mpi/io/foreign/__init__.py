"""Users' files, from whichever program.

Every reader of users' data takes the same four steps:

1. `formats` opens a source as lazily read xarray variables.
2. `axes` says which axis is which, from metadata, from plain names or from the user, and `arranging` names them so.
3. `finding` picks the wanted variables, and `fields` puts them on one grid.
4. `checks`, `land` and `ends` refuse what would pass for a plain field, and is none.

`checked.open_fields` takes all four. Importing xarray takes time on every rank, so the rest of the package imports
only `names`, `coordinates`, `options` and `values` at its start. Those four do without xarray.
"""
