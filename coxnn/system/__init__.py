"""Internal: what the package asks of the machine: files, memory, threads, optional packages."""
