"""The one list of dependencies."""

import re
from pathlib import Path

from setuptools import find_packages, setup

ROOT = Path(__file__).parent
SOURCE = (ROOT / "deepbsde_pa" / "__init__.py").read_text(encoding="utf-8")

DASK = ["distributed>=2024.1"]

setup(
    name="deepbsde-pa",
    version=re.findall(r'__version__ = "(.+)"', SOURCE)[0],
    description="Principal-agent mean field games by the deep BSDE method",
    long_description=(ROOT / "README.md").read_text(encoding="utf-8"),
    long_description_content_type="text/markdown",
    license="MIT",
    python_requires=">=3.11",
    packages=find_packages(include=["deepbsde_pa", "deepbsde_pa.*"]),
    package_data={"deepbsde_pa": ["py.typed", "*.pyi", "examples/*.toml", "templates/*.html"]},
    install_requires=[
        "babel>=2.16",
        "beautifulsoup4>=4.13",
        "faust-cchardet>=3.2",  # With it, Beautiful Soup tells code pages apart.
        "filelock>=3.14",
        "jinja2>=3.1",
        "lazy-loader>=0.4",
        "keras>=3.14,<4",
        "matplotlib>=3.9",
        "numpy>=2.1",
        "openpyxl>=3.1",
        "pandas>=2.2.2",
        "pydantic>=2.11,<3",
        "pylatexenc>=2.10",
        "rich>=13",
        "scipy>=1.16",
        "seaborn>=0.13.2",
        "tabulate>=0.9",
        "tensorflow>=2.20,<3",
        "threadpoolctl>=3.2",
        "tomli-w>=1.0",
        "typer>=0.18",
    ],
    extras_require={
        "dask": DASK,
        "course": ["jupyterlab>=4"],
        "docs": [
            "latex2mathml>=3.77",
            "mkdocs>=1.6,<2",
            "mkdocs-material>=9.5",
            "mkdocstrings[python]>=0.26",
        ],
        "test": [
            *DASK,
            "hypothesis>=6.100",
            "ipykernel>=6.29",
            "nbclient>=0.10",
            "psutil>=5.9",
            "pytest>=8",
            "pytest-xdist>=3.8",
        ],
        "lint": ["import-linter>=2.18", "mypy>=1.10", "ruff>=0.6", "types-tabulate>=0.9"],
    },
    entry_points={"console_scripts": ["deepbsde-pa = deepbsde_pa.cli:main"]},
)
