"""Running a program for each member: folders, processes, clusters and the ledger."""
