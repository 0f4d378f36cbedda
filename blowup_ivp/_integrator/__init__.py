"""One transformed run: its loop, the singularity detector and the progress monitor."""
