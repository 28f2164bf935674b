"""The stages of a job, each of which reads files and writes one."""
