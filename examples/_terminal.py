"""Say what a long wait is for, if somebody is watching."""

import logging
import sys


def show_compiling() -> None:
    if sys.stderr.isatty():
        logging.basicConfig(format="%(message)s")
        logging.getLogger("jaxgrid").setLevel(logging.INFO)
