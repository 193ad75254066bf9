"""The state file, from which a restarted node resumes: its database, and the records in it."""
