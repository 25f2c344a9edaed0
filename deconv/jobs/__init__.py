"""One job on one file. The command line, the terminal UI and batches all call these."""
