"""`python -m deepbsde_pa` is the `deepbsde-pa` command."""

from deepbsde_pa.cli import main

if __name__ == "__main__":
    main()
