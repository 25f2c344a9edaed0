"""Running a job on one file, or on a folder of them."""
