"""Users' files: recordings, pose logs, tables and PLUS configs."""
