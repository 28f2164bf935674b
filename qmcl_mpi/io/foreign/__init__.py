"""Users' files, from whichever program.

`formats` lists a file's arrays, and `description` says what their axes and units mean. Every reader of users' data
starts from that description: `snapshots` for the importer, `storage.trajectory_file` and `storage.dataset`.
"""
