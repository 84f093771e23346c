"""Reading market files and writing run folders."""
