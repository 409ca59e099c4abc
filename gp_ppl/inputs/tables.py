"""The path from which released programs import the file reader's names."""

from gp_ppl.tables import *  # noqa: F403
