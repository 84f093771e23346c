"""`python -m deepbsde_pa` is the `deepbsde-pa` command."""

from deepbsde_pa.cli import from_the_shell

if __name__ == "__main__":
    from_the_shell()
